import csv
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import bayespolicy as bp
from tests.cli.conftest import READING
from tests.display.results import DRAWS, game, plain, primaries

FILES = {"result.nc", "policy.csv", "value.csv", "debiased.csv", "policy.png", "report.html"}
DOCS = Path(__file__).parents[2] / "docs"


def saved(path, levels):
    return pd.read_csv(path, index_col=list(range(levels)), keep_default_na=False, na_values=[""])


def same(found, expected):
    assert list(found.index) == list(expected.index)
    assert list(found.columns) == list(expected.columns)
    np.testing.assert_allclose(found, expected, atol=1e-7)


@pytest.mark.arviz
def test_the_demo_gives_pythons_answer_and_its_study_file_repeats_it(run):
    ran = run("demo", "--draws", DRAWS, "--out", "a/b")
    assert (ran.status, "warning" in ran.err) == (0, False)
    assert {path.name for path in Path("a/b").iterdir()} == FILES | {"candidates.csv", "study.toml"}
    assert repr(plain()).split("Diagnostics")[0] in ran.out
    same(saved("a/b/policy.csv", 2), plain().summary())
    values = saved("a/b/value.csv", 1)
    same(values.iloc[:, 3:], plain().summary("value"))
    quoted = plain().summary("debiased")[["estimate", "low", "high"]].to_numpy()
    np.testing.assert_allclose(values.iloc[:, :3], [*quoted[[0, 0, 1]], [np.nan] * 3], atol=1e-7)
    same(saved("a/b/debiased.csv", 1), plain().summary("debiased"))
    same(bp.load("a/b/result.nc").summary(), plain().summary())

    assert run("optimize", "a/b/study.toml", "--out", "again", "--quiet") == (0, "", "")
    again, first = (saved(f"{folder}/policy.csv", 2).sort_index() for folder in ("again", "a/b"))
    same(again[["estimate", "delta_se"]], first[["estimate", "delta_se"]])

    report = Path("a/b/report.html").read_bytes()
    Path("a/b/report.html").unlink()
    assert run("report", "a/b/result.nc").status == run("report", "a/b", "--out", "copy.html").status == 0
    assert Path("a/b/report.html").read_bytes() == Path("copy.html").read_bytes() == report


@pytest.mark.slow
def test_the_demos_game(run):
    ran = run("demo", "--game", "--draws", DRAWS)
    value = primaries().summary("debiased").loc["value", "estimate"]
    assert (
        f"adopt their policies, the share of the general election won by Blue party is {value:.3f}" in ran.out
    )
    assert repr(primaries()).split("Diagnostics")[0] in ran.out
    assert {path.name for path in Path().iterdir()} <= {"cache"}


@pytest.mark.arviz
def test_minimax_gets_the_game_and_its_answer_is_written(run, monkeypatch):
    asked = {}

    def minimax(fit, **question):
        asked.update(question)
        return bp.Result(game().tree.copy())

    monkeypatch.setattr(bp, "minimax", minimax)
    monkeypatch.setattr("bayespolicy.display.style.png", lambda figure: bytes(24))  # rendering is slow
    assert run("demo", "--game", "--draws", DRAWS, "--out", "out").status == 0
    assert (asked["game"].voters, asked["game"].second.name) == ("voter", "Red party")
    same(saved("out/nominee.csv", 3), game().summary("nominee"))
    assert Path("out/elections.png").exists()


@pytest.mark.slow
@pytest.mark.arviz
def test_the_study_file_of_the_docs(run, table):
    Path("work/demo").mkdir(parents=True)
    Path("work/demo/candidates.csv").write_bytes(table.read_bytes())
    (example,) = re.findall(r"```toml\n(.*?)```", (DOCS / "command-line.md").read_text("utf-8"), re.S)
    Path("work/game.toml").write_text(example)
    assert run("minimax", "work/game.toml", "--draws", DRAWS, "--strength", 0.1, "--quiet") == (0, "", "")
    plots = {f"{kind}.png" for kind in ("nominee", "responses", "convergence", "elections")}
    assert {path.name for path in Path("work/game").iterdir()} == FILES | plots | {"nominee.csv"}
    result = bp.load("work/game/result.nc")
    assert result.diagnostics["equilibrium"]
    assert result.settings["penalty"] == "KL(0.1)"
    assert result.settings["game"]["turnout"]["Independent"] == 0.6
    assert result.settings["game"]["first"]["primary"]["turnout"] == {"Blue": 1, "Independent": 0.3}
    same(saved("work/game/nominee.csv", 3), result.summary("nominee"))


@pytest.mark.arviz
def test_flags_reach_the_analysis_and_warnings_print_once(run, table):
    frame = pd.read_csv(table, keep_default_na=False).replace({"Cut": "-5%", "Keep": "=A1", "Raise": "@x"})
    frame.iloc[1:].to_csv("odd.csv", index=False)
    Path("out").mkdir()
    Path("out/nominee.csv").touch()
    flags = "--groups voter --among voter=Red --allow party=Red --opponent gender=Man:0.8 --opponent "
    flags += "gender=Woman:0.2 --radius 0.5 --covariance model --seed 3 --steps 2 --out out"
    ran = run("optimize", "odd.csv", *READING, *flags.split(), "--draws", DRAWS)
    result = bp.load("out/result.nc")
    expected = {
        "among": {"voter": "Red"},
        "allow": {"party": "Red"},
        "opponent": {"gender": {"Man": 0.8, "Woman": 0.2}},
        "penalty": "KL(radius=0.5)",
        "solver": "Solver(steps=2, tolerance=1e-09)",
    }
    assert {key: result.settings[key] for key in expected} == expected
    assert (ran.status, result.tree.attrs["seed"], result.tree.attrs["covariance"]) == (0, 3, "model")
    assert "Dropped 1 " in result.warnings[0]
    assert result.warnings[0].code.startswith("dropped")
    assert b"of respondent '" not in Path("out/result.nc").read_bytes()
    assert any("did not converge" in warning for warning in result.warnings)
    for warning in result.warnings:
        assert ran.err.count(f"warning: {warning.removesuffix('.')}") == 1  # an example may follow
        assert warning not in ran.out
    assert "'nominee.csv' in out come from an earlier run" in ran.err
    with open("out/policy.csv", newline="") as file:
        assert {row[1] for row in csv.reader(file) if row[0] == "taxes"} == {"'-5%", "'=A1", "'@x"}


def test_a_record_keeps_a_warning_without_its_respondent(run, table):
    pd.read_csv(table, keep_default_na=False).iloc[1:].to_csv("odd.csv", index=False)
    ran = run("effects", "odd.csv", *READING, "--out", "out")
    record = Path("out/effects.txt").read_text(encoding="utf-8")
    assert "of respondent '" in ran.err
    assert "Warning: Dropped 1 " in record
    assert "of respondent '" not in record


@pytest.mark.slow
def test_an_interrupted_search_for_the_best_profiles_leaves_the_result(run, monkeypatch):
    def interrupt(*_, **__):
        raise KeyboardInterrupt

    monkeypatch.setattr(bp, "best_profiles", interrupt)
    bp.datasets.candidates().to_frame().to_csv("a.csv", index=False)
    assert run("optimize", "a.csv", *READING, "--draws", DRAWS, "--best", 2, "--out", "out").status == 130
    (kept,) = Path("out").glob("unfinished-*/result.nc")
    assert bp.load(kept).summary("debiased").loc["gain", "estimate"] > 0


@pytest.mark.slow
def test_a_tuned_strength_is_the_one_that_is_used(run):
    assert run("demo", "--strength", "auto", "--folds", 2, "--draws", DRAWS, "--out", "out").status == 0
    tuning = bp.tune(bp.datasets.candidates(), bp.models.Logit(groups="voter"), folds=2)
    path = saved("out/tuning.csv", 1)
    same(path[["estimate", "se"]], tuning.summary()[["estimate", "se"]])
    assert bp.load("out/result.nc").settings["penalty"] == repr(tuning.penalty)


def test_check_and_effects_write_pythons_tables(run, table):
    data = bp.read(table, outcome="chosen", respondent="respondent", task="task", covariates=["voter"])
    ran = run("check", table, *READING, "--covariates", "voter", "--out", "out")
    assert ran.out == Path("out/check.txt").read_text() == f"{bp.check(data)}\n"
    same(saved("out/balance.csv", 2), bp.check(data).balance)

    flags = ["--by", "voter", "--versus", "Red", "--baseline", "taxes=Keep", "--out", "out"]
    ran = run("effects", table, *READING, *flags)
    expected = bp.amce(data, by="voter", versus="Red", baseline={"taxes": "Keep"})
    same(saved("out/amce.csv", 3), expected)
    same(saved("out/marginal_means.csv", 3), bp.marginal_means(data, by="voter", versus="Red"))
    assert f"{expected.loc[('Blue', 'party', 'Red'), 'estimate']:.3f}" in ran.out
    assert Path("out/amce.png").read_bytes().startswith(b"\x89PNG")
    assert "Red × Cut" in run("effects", table, *READING, "--factors", "party,taxes", "--amie").out


def test_a_wide_table_with_dotted_names(run, table):
    long = pd.read_csv(table, keep_default_na=False)
    wide = long.pivot(index=["respondent", "task"], columns="profile", values=["taxes", "chosen"])
    wide.set_axis(["a", "b", "won_a", "won_b"], axis=1).reset_index().to_csv("wide.csv", index=False)
    Path("s.toml").write_text(
        'source = "wide.csv"\noutcome = ["won_a", "won_b"]\nrespondent = "respondent"\nstrength = 1\n'
        'factors = { tax.plan = ["a", "b"] }\nbaseline = { tax.plan = "Keep" }'
    )
    ran = run("effects", "s.toml", "--out", "out")
    assert "does not use the study file's 'strength'" in ran.err
    data = bp.read(long, outcome="chosen", respondent="respondent", task="task", factors=["taxes"])
    same(saved("out/amce.csv", 2).loc["tax.plan"], bp.amce(data, baseline={"taxes": "Keep"}).loc["taxes"])


def test_a_qualtrics_export(run, shared):
    flags = ["--choices", "Q2.3,Q2.7,Q2.10,Q2.13,Q2.16", "--answers", "1,2", "--out", "out"]
    assert run("effects", shared / "qualtrics_legacy.csv", *flags).status == 0
    means = saved("out/marginal_means.csv", 2)["estimate"]
    assert means.xs("Engineer", level=1).item() == pytest.approx(0.670213, abs=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("step", ["results.plot_result", "style.png"])
def test_a_plot_that_fails_loses_no_number(run, monkeypatch, step):
    def fail(*_):
        raise OSError("The font cannot be read.")

    monkeypatch.setattr(bp, "minimax", lambda fit, **question: bp.Result(game().tree.copy()))
    monkeypatch.setattr(f"bayespolicy.display.{step}", fail)
    assert run("demo", "--game", "--draws", DRAWS, "--out", "out").status == 1
    (kept,) = Path("out").glob("unfinished-*")
    same(bp.load(kept / "result.nc").summary("nominee"), game().summary("nominee"))
    same(saved(kept / "nominee.csv", 3), game().summary("nominee"))
