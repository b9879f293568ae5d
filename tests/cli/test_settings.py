import csv
import io
import tomllib
from pathlib import Path

import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import bayespolicy as bp
from bayespolicy.cli.options import KEYS
from bayespolicy.cli.output import as_csv
from bayespolicy.cli.parser import parse
from bayespolicy.cli.study import Study
from tests.cli.conftest import READING
from tests.readers import studies

PLAYERS = '[game.first]\nname = "A"\n[game.second]\nname = "B"\n'


class Fitting(Exception):
    """Raised in place of the long work."""


@pytest.fixture(autouse=True)
def no_fit(monkeypatch):
    def stop(data, model, **options):
        raise Fitting(data, model, options)

    monkeypatch.setattr(bp, "fit", stop)


def refused(ran, message):
    assert (ran.status, ran.out) == (2, "")
    assert ran.err.splitlines()[-1].startswith("error: ")
    assert message in ran.err.splitlines()[-1]
    assert ran.err.count("error: ") == 1


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--strenght 1", "Did you mean '--strength'?"),
        ("stray", "belongs to no flag"),
        ("--draws many", "--draws must be a whole number"),
        ("--draws", "expected one argument"),
        ("--seed 1 --seed 2", "given twice"),
        ("--strength -1", "above 0"),
        ("--strength 1 --radius 1", "not both"),
        ("--penalty l1", "Unknown penalty"),
        ("--where party", "equals sign"),
        ("--weights nothing", "'nothing'"),
        ("--allow party=Green", "'Green'"),
        ("--opponent party=Green", "'Green'"),
        ("--groups voter --among voter=Green", "'Green'"),
        ("--by voter", "--groups voter"),
        ("--answers 1,2", "Leave out 'answers'"),
        ("--folds 3", "only --strength auto"),
        ("--rate 1", "the default solver does not take"),
        ("--clusters 2", "the logit model does not take"),
        ("--model mixture --groups voter", "the mixture model does not take"),
        ("--model probit", "Unknown model"),
        ("--model gone.py:model", "no file"),
        ("--model own.py:other", "Choose from 'model'"),
        ("--model own.py:model --interactions none", "your own does not take"),
        ("--model broken.py:model", "line 2 with ZeroDivisionError"),
        ("--out own.py", "is not a folder"),
        ("--out own.py/inside", "is not a folder"),
        ("--out taken", "which is a folder"),
    ],
)
def test_bad_flags_are_refused_before_the_fit(run, table, flags, message):
    Path("own.py").write_text("def model(tasks, outcome=None): pass")
    Path("broken.py").write_text("\n1 / 0")
    Path("taken/report.html").mkdir(parents=True)
    refused(run("optimize", table, *READING, *flags.split()), message)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("strenght = 1", "Did you mean 'strength'?"),
        ('draws = "9"', "`draws` must be a whole number"),
        ("draws = true", "`draws` must be a whole number"),
        ("draws = ", "not valid TOML"),
        ("", "[game.first]"),
        ('[game.first]\nname = "A"', "has no `second`"),
        (PLAYERS + "primary = { rival = 2 }", "Did you mean 'rivals'?"),
        (PLAYERS + "draws = 10", "Move it above"),
        (PLAYERS + 'allow = { party = "Green" }', "'Green'"),
        (PLAYERS + "allow = { party = {} }", "in place of {}"),
        ('game.voters = "voter"\ngame.turnout = { Green = 1 }\n' + PLAYERS, "'Green'"),
    ],
)
def test_bad_study_files_are_refused_before_the_fit(run, table, text, message):
    Path("s.toml").write_text(f"source = '{table}'\n{text}")
    refused(run("minimax", "s.toml", *READING), message)


def test_missing_and_misplaced_files(run, table):
    refused(run("check", "gone.toml"), "Cannot open the study file")
    refused(run("check", "gone.csv", *READING), "gone.csv")
    refused(run("check", table), "--outcome")
    refused(run("check", "~no such user.toml"), "Cannot open the study file")
    refused(run("effects", table, *READING, "--out", "a\0b"), "not a usable path")
    refused(run("effects", table, *READING, "--weighted"), "needs survey weights")
    Path("~copy of it.csv").write_bytes(table.read_bytes())
    assert run("check", "~copy of it.csv", *READING, "--out", "~check of it").status == 0
    refused(run("shares", "fit.nc"), "a fit in --fit")
    refused(run("report", table), "cannot be read as netCDF")
    Path("policy.csv").write_bytes(table.read_bytes())
    refused(run("optimize", "policy.csv", *READING, "--out", "."), "would replace the input")
    Path("study.toml").touch()
    refused(run("demo", "--out", "."), "would replace 'study.toml'")
    refused(run("optimize", table, *READING, "--by", "gone", "--out", "new"), "'gone'")
    assert not Path("new").exists()


@pytest.mark.parametrize(
    ("flags", "model", "covariates"),
    [
        ("", bp.models.Logit(), []),
        (
            "--groups voter --by voter --stages party",
            bp.models.Logit(groups="voter", stages="party"),
            ["voter"],
        ),
        ("--model linear --interactions party:taxes", bp.models.Linear([("party", "taxes")]), []),
        ("--model hierarchical --by voter", bp.models.Hierarchical(["voter"]), ["voter"]),
        (
            "--model mixture --clusters 2 --by cluster --covariates age",
            bp.models.Mixture(2, ["age"]),
            ["age"],
        ),
        ("--model transformer --width 8 --depth 1", bp.models.Transformer(width=8, depth=1), []),
    ],
)
def test_flags_make_the_model(run, table, flags, model, covariates):
    with pytest.raises(Fitting) as stopped:
        run("optimize", table, *READING, *flags.split(), "--method", "hmc", "--no-robust", "--quiet")
    data, found, options = stopped.value.args
    assert (found, list(data.tasks.covariates)) == (model, covariates)
    assert options == {"method": "hmc", "robust": False, "progress": False}


def test_a_program_is_found_beside_its_study_file_and_may_be_asked_about_its_classes(run, table):
    Path("work").mkdir()
    Path("work/own.py").write_text(
        "import numpyro, numpyro.distributions as dist\n"
        "def model(tasks, outcome=None):\n"
        "    b = numpyro.sample('b', dist.Normal().expand([2]).to_event(1))\n"
        "    with numpyro.plate('respondent', tasks.n_respondents):\n"
        "        kind = numpyro.sample('kind', dist.Categorical(logits=0 * b))\n"
        "    x = tasks.onehot[:, 0, 0] - tasks.onehot[:, 1, 0]\n"
        "    with numpyro.plate('task', tasks.size):\n"
        "        numpyro.sample('outcome', dist.Bernoulli(logits=b[kind[tasks.respondent]] * x), obs=outcome)"
    )
    Path("work/s.toml").write_text(f"source = '{table}'\nmodel = 'own.py:model'\namong = {{ voter = 'Red' }}")
    with pytest.raises(Fitting) as stopped:
        run("optimize", "work/s.toml", *READING, "--by", "kind")
    data, model, _ = stopped.value.args
    assert (model.__name__, list(data.tasks.covariates)) == ("model", ["voter"])
    refused(run("optimize", "work/s.toml", *READING, "--by", "kin"), "'kin'")


def test_a_study_file_declares_some_covariates_categories_and_not_anothers(run, table):
    declared = "covariates = { voter = ['Blue', 'Green', 'Independent', 'Red'], age = [] }"
    Path("s.toml").write_text(f"source = '{table}'\nmodel = 'hierarchical'\n{declared}")
    with pytest.raises(Fitting) as stopped:
        run("optimize", "s.toml", *READING)
    tasks = stopped.value.args[0].tasks
    assert list(tasks.covariates) == ["voter", "age"]
    assert dict(tasks.categories) == {"voter": ("Blue", "Green", "Independent", "Red")}


def test_the_none_of_an_export_is_a_bare_answer(run):
    frame = studies.export(studies.table())
    frame.loc[2:5, "Q1"] = "Neither"
    frame.to_csv("export.csv", index=False)
    with pytest.raises(Fitting) as stopped:
        run("optimize", "export.csv", "--choices", "Q1,Q2,Q3", "--none", "Neither")
    assert (stopped.value.args[0].outcome == 2).sum() == 4


def test_a_declared_design_with_a_joint_table(run, table):
    cells = ", ".join(f'"{p} & {g}" = 0.25' for p in ("Red", "Blue") for g in ("Man", "Woman"))
    Path("s.toml").write_text(
        f"source = '{table}'\n[design]\nlevels = {{ party = ['Red', 'Blue'], gender = ['Man', 'Woman'] }}\n"
        f"probabilities = {{ 'party & gender' = {{ {cells} }} }}"
    )
    with pytest.raises(Fitting) as stopped:
        run("optimize", "s.toml", *READING)
    assert stopped.value.args[0].design.probabilities[("party", "gender")][("Red", "Man")] == 0.25


def test_flags_override_a_study_file_which_they_can_rewrite(tmp_path):
    (tmp_path / "s.toml").write_text("\ufeffsource = 'd/x.csv'\nstrength = 1\nseed = 4\ndraws = 8", "utf-8")
    flags = ["--radius", "2", "--seed", "5", "--factors", 'a,"b, c"', "--where", "x=1=2", "--where", "x=3"]
    study = Study.of(*parse(["optimize", tmp_path / "s.toml", *flags]))
    expected = {"radius": 2, "seed": 5, "draws": 8, "factors": ["a", "b, c"], "where": {"x": ["1=2", "3"]}}
    assert study.settings == {"source": str(tmp_path / "d" / "x.csv"), **expected}
    assert tomllib.loads(study.as_toml()) == {"source": "x.csv", **expected}


@pytest.mark.parametrize(
    ("flags", "folds"),
    [
        ({"strength": 0.1}, None),
        ({"radius": 0.5}, None),
        ({"strength": "auto"}, 3),
        ({"radius": 1, "folds": 2}, 2),
    ],
)
def test_a_flag_that_replaces_a_tuned_strength_replaces_its_folds(tmp_path, flags, folds):
    (tmp_path / "study.toml").write_text('source = "a.csv"\nstrength = "auto"\nfolds = 3\n')
    assert Study.of("optimize", str(tmp_path / "study.toml"), flags).get("folds") == folds


def test_every_setting_is_documented():
    page = (Path(__file__).parents[2] / "docs" / "command-line.md").read_text("utf-8")
    assert [name for name in KEYS if f"`{name}`" not in page and f"`[{name}]`" not in page] == []


@given(st.text('=+-@ \t,"\n1a語', min_size=1), st.floats(allow_nan=False))
def test_csv_labels_stay_text_and_numbers_stay_numbers(label, number):
    written = as_csv(pd.DataFrame({"estimate": [number]}, pd.Index([label], name="level")))
    _, (text, figure) = csv.reader(io.StringIO(written.decode("utf-8-sig"), newline=""))
    assert text.removeprefix("'") == label
    assert not text.lstrip().startswith(tuple("=+-@"))
    assert float(figure) == number


@pytest.mark.parametrize(
    ("flags", "key"),
    [
        ("--missing -99 --missing x", ""),
        ("--missing r.age=-99", ""),
        ("", "missing = -99"),
        ("", "missing.r.age = [-99]"),
    ],
)
def test_codes_for_missing_as_a_flag_or_a_key(run, flags, key):
    frame = studies.table().rename(columns={"id": "respondent"})
    frame.assign(**{"r.age": (frame["respondent"] + 20).replace(21, -99)}).to_csv("a.csv", index=False)
    Path("s.toml").write_text(f'source = "a.csv"\n{key}')
    words = [*READING, "--covariates", "r.age"]
    refused(run("check", "a.csv", *words), "`missing=[-99]`")
    assert run("check", "a.csv", *words, "--missing", "r.age=").status == 0
    with pytest.raises(Fitting) as stopped:
        run("optimize", "s.toml", *words, *flags.split())
    assert pd.isna(stopped.value.args[0].tasks.covariates["r.age"]).tolist() == [True] * 3 + [False] * 87
