"""Ties, rankings, unequal choice sets and partial profiles, from the flags to the report."""

import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import bayespolicy as bp
from bayespolicy.cli import main
from bayespolicy.cli.parser import parse
from bayespolicy.cli.study import Study
from bayespolicy.data.conjoint import describe_tasks
from bayespolicy.display.calibration import calibration_table
from bayespolicy.results.storage import as_json
from bayespolicy.results.study import study_summary
from tests.cli.conftest import READING
from tests.cli.test_commands import same, saved
from tests.display.results import DRAWS, fitted, plain
from tests.readers import studies
from tests.readers.test_answers import answered

LEVELS = {"job": ["Cook", "Nurse", "Učitel"], "age": ["Old", "Young"], "sex": ["F", "M"]}
IDS = ["--outcome", "chosen", "--respondent", "id", "--task", "task", "--profile", "side"]
IDS += ["--factors", "job,age,sex"]
SAID = {
    "ties": "a tie counted as half a win (the study has 60)",
    "ranks": "first place among 3 profiles",
    "unequal": "a choice among 3 profiles",
    "partial": "profiles that show every factor",
}


def simulated(kind):
    """A table, and the settings that read it."""
    frame = studies.table(60, 4, {"ranks": 3, "unequal": 4}.get(kind, 2), levels=LEVELS)
    if kind == "ties":
        return frame.assign(chosen=frame["chosen"].where(frame["task"] > 1, 9)), {"tie": "9"}
    if kind == "ranks":
        ranks = np.random.default_rng(1).random((240, 3)).argsort(axis=1) + 1
        return frame.assign(chosen=ranks.ravel()), {"coding": "rank"}
    if kind == "unequal":
        three = studies.table(60, 4, 3, seed=1, levels=LEVELS)
        return pd.concat([frame.query("task == 1"), three.query("task > 1")]), {}
    return frame.assign(age=frame["age"].where(frame["task"] > 1, "")), {}


def study_of(kind):
    frame, settings = simulated(kind)
    return studies.read(frame, factors=list(LEVELS), **settings)


def written(kind):
    """The arguments of a command on the table."""
    frame, settings = simulated(kind)
    frame.to_csv("study.csv", index=False, encoding="cp1250")
    flags = [word for name, value in settings.items() for word in (f"--{name}", value)]
    return ["study.csv", *IDS, "--encoding", "cp1250", *flags]


@pytest.mark.parametrize("kind", SAID)
def test_a_result_says_what_its_value_is_for(kind):
    tree = plain().tree.copy()
    tree.attrs["study"] = as_json(study_summary(study_of(kind)))
    assert SAID[kind] in repr(bp.Result(tree))
    assert "Value for" not in repr(plain())


@pytest.mark.parametrize("kind", SAID)
def test_calibration_counts_only_what_could_be_chosen(kind):
    data = study_of(kind)
    available = data.tasks.available
    even = available / available.sum(axis=1, keepdims=True)
    table = calibration_table(even[:, 0] if data.n_alternatives == 2 else even, data, bins=10)
    if data.n_alternatives == 2:
        assert table["observed"].tolist() == [pytest.approx(data.outcome.mean())]
    else:  # among so many alternatives, exactly one in so many wins
        assert len(table) == 2
        np.testing.assert_allclose(table["observed"], table["predicted"])


@pytest.mark.parametrize("kind", SAID)
def test_check_reads_as_python_does(run, kind):
    ran = run("check", *written(kind))
    assert ran.status == 0
    assert describe_tasks(study_of(kind)) in ran.out
    assert "encoding='cp1250'" in ran.out


@pytest.mark.slow
@pytest.mark.arviz
@pytest.mark.parametrize("kind", SAID)
def test_the_whole_way_to_the_report(run, kind):
    flags = written(kind)
    assert run("effects", *flags, "--out", "out").status == 0
    same(saved("out/amce.csv", 2), studies.with_warnings(bp.amce, study_of(kind))[0])
    assert run("optimize", *flags, "--interactions", "none", "--draws", DRAWS, "--out", "out").status == 0
    repeat = tomllib.loads(bp.load("out/result.nc").tree.attrs["study_file"])
    assert repeat.items() >= {"encoding": "cp1250", **simulated(kind)[1]}.items()
    report = Path("out/report.html").read_text("utf-8")
    assert all(part in report for part in (SAID[kind], "cp1250", describe_tasks(study_of(kind))))


@pytest.mark.parametrize(("flag", "reliability"), [([], True), (["0.8"], 0.8)])
def test_reliability(run, flag, reliability):
    frame = studies.export(studies.table())
    frame["again"] = frame["Q1"].where(frame.index > 8, "Candidate A")
    frame.to_csv("export.csv", index=False)
    settings = 'source = "export.csv"\nchoices = ["Q1", "Q2", "Q3"]\nrepeated = { again = "Q1" }\n'
    Path("s.toml").write_text(settings)
    ran = run("effects", "s.toml", "--reliability", *flag, "--out", "out")
    data = bp.read_qualtrics("export.csv", choices=["Q1", "Q2", "Q3"], repeated={"again": "Q1"})
    expected, _ = studies.with_warnings(bp.marginal_means, data, reliability=reliability)
    same(saved("out/marginal_means.csv", 2), expected)
    assert f"corrected for a reliability of {expected.attrs['reliability']:.3f}" in ran.out
    record = Path("out/effects.txt").read_text("utf-8").partition("as a study file:")[2]
    assert tomllib.loads(record)["reliability"] == reliability


@pytest.mark.slow
def test_a_models_effects(run, table):
    flags = ["--groups", "voter", "--draws", DRAWS, "--distribution", "party=Red:0.9"]
    flags += ["--distribution", "party=Blue:0.1"]
    ran = run("effects", table, *READING, *flags, "--out", "out")
    expected = bp.marginal_means(fitted(), distribution={"party": {"Red": 0.9, "Blue": 0.1}})
    found = saved("out/marginal_means.csv", 2).loc[expected.index]
    same(found[["estimate", "se"]], expected[["estimate", "se"]])
    assert "from the model" in ran.out
    assert "posterior 95%" in ran.out


def test_a_models_effects_get_the_fit_and_the_distribution(run, table, monkeypatch):
    def estimator(fit, distribution, progress):
        assert (fit, distribution) == (bp.models.Logit("none"), {"party": {"Red": 1}})
        columns = ["estimate", "se", "low", "high", "posterior_mean", "posterior_low", "posterior_high"]
        index = pd.MultiIndex.from_tuples([("party", "Red")])
        effects = pd.DataFrame([np.arange(1, 8) / 10], index, columns)
        effects.attrs["quantity"] = "amce"
        return effects

    monkeypatch.setattr(bp, "fit", lambda data, model, **options: model)
    monkeypatch.setattr(bp, "amce", estimator)
    monkeypatch.setattr(bp, "marginal_means", estimator)
    flags = ["--interactions", "none", "--distribution", "party=Red"]
    printed = " ".join(run("effects", table, *READING, *flags).out.split())
    assert "Red 0.100 0.200 0.300 to 0.400 0.500 0.600 to 0.700" in printed
    assert "--reliability is for effects from" in run("effects", table, *READING, *flags, "--reliability").err
    assert "'Green'" in run("effects", table, *READING, "--distribution", "party=Green").err


@pytest.mark.parametrize(
    ("keys", "flags", "settings"),
    [
        ("model = 'linear'", [], {"fitted": False}),
        ("model = 'linear'", ["--fitted"], {"fitted": True, "model": "linear"}),
        ("", ["--model", "linear"], {"fitted": True, "model": "linear"}),
        ("distribution = { a.b = { x = 1 } }", [], {"fitted": True, "distribution": {"a.b": {"x": 1}}}),
        ("distribution = { a = { x = 1 } }", ["--no-fitted"], {"fitted": False}),
        ("reliability = 0.7", ["--no-reliability"], {"fitted": False, "reliability": False}),
        ("tie = 3", ["--tie", "a, b", "--tie", "c"], {"fitted": False, "tie": ["a, b", "c"]}),
    ],
)
def test_which_effects_are_meant(keys, flags, settings, tmp_path):
    (tmp_path / "s.toml").write_text(f"source = 'x.csv'\n{keys}")
    study = Study.of(*parse(["effects", tmp_path / "s.toml", *flags]))
    assert study.settings == {"source": str(tmp_path / "x.csv"), **settings}


def test_flags_for_second_answers_dummies_and_holdouts_reach_the_reader_and_no_typed_text_the_files(tmp_path):
    frame = answered("dual", 2, 300).assign(random=lambda f: f["task"] % 6 > 0, age=lambda f: f["id"] + 20)
    frame = frame.assign(low=frame["fee"] * frame["info"], high=frame["fee"] * (1 - frame["info"]))
    frame.astype(str).replace({"age": {"21": "ask for Jo"}}).to_csv(tmp_path / "a.csv", index=False)
    flags = "--outcome y --respondent id --task task --factors alarm --covariates age --randomised random"
    flags += " --dual-response takes=0 --dummies fee=low --dummies fee=high --missing -99 --quiet"
    arguments = [*flags.split(), "--missing", "ask for Jo", "--out", tmp_path / "out"]
    assert main(["effects", tmp_path / "a.csv", *arguments]) == 0
    assert main(["check", tmp_path / "a.csv", *arguments]) == 0
    written = "".join(path.read_text(encoding="utf-8") for path in (tmp_path / "out").glob("*.txt"))
    for text in ("300 dual responses", "fee: (base)", "50 tasks are not marked", "(text, left out)"):
        assert text in written
    assert "Jo" not in written
