"""A questionnaire, from the command line."""

from functools import partial
from pathlib import Path

import pandas as pd
import pytest
from matplotlib.figure import Figure

import bayespolicy as bp
from tests.planning import pilots

STUDY = """
source = "pilot.csv"
outcome = "chosen"
respondent = "id"
task = "task"
factors = ["a", "b", "price"]
numeric = ["price"]
interactions = "none"
draws = 100
tasks = 6
versions = 10
"""


def written():
    return pd.read_csv("out/questionnaire.csv", dtype=str, keep_default_na=False)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("flags", "source"),
    [
        (["--strength", 0.1], lambda fit: bp.optimize(fit, bp.KL(0.1))),
        (["--aim", "wtp", "--price", "price"], lambda fit: bp.willingness_to_pay(fit, "price")),
        (["--aim", "parameters"], lambda fit: fit),
    ],
)
def test_the_command_gives_pythons_questionnaire(run, flags, source):
    pilots.answered(pilots.independent(1600), 8).to_csv("pilot.csv", index=False)
    Path("study.toml").write_text(STUDY)
    ran = run("questionnaire", "study.toml", *flags, "--out", "out")
    assert ran.status == 0, ran.err
    expected = bp.questionnaire(source(pilots.fitted("pilot.csv")), tasks=6, versions=10)
    pd.testing.assert_frame_equal(written(), expected.astype(str))
    assert list(pd.read_csv("out/expected_errors.csv"))[2:] == ["0", "50", "100", "200", "400"]
    assert "with random tasks" in ran.out


def test_a_baseline_does_not_flatter_the_mean_of_many_errors(run, monkeypatch):
    """The tasks and their errors are given, as they would be for 24 levels and a baseline."""
    wave = bp.questionnaire(pilots.DESIGN, tasks=6, versions=10)
    wave.attrs |= {"aim": "variance", "criterion": 1, "random_criterion": 2, "sample_size": 100}
    index = pd.MultiIndex.from_product([["amount"], range(25)], names=["quantity", "entry"])
    errors = pd.DataFrame({0: [0, *[4, 6] * 12], 100: [0, *[2, 3] * 12]}, index, dtype=float)
    monkeypatch.setattr(bp, "questionnaire", lambda *arguments, **options: wave)
    monkeypatch.setattr(bp, "expected_errors", lambda *arguments, **options: errors)
    monkeypatch.setattr(bp, "plot_expected_errors", lambda table: Figure())
    pilots.answered(pilots.independent(1600), 8).to_csv("pilot.csv", index=False)
    Path("study.toml").write_text(STUDY)
    ran = run("questionnaire", "study.toml", "--aim", "parameters", "--out", "out")
    assert "The mean standard errors" in ran.out
    assert ran.out.partition("amount")[2].split()[:2] == ["5", "2.5"]


def test_a_design_alone_gives_random_tasks_that_are_read_back(run):
    Path("study.toml").write_text('[design.levels]\nchange = ["-10%", "+10% or more"]\nb = ["x", "y"]\n')
    assert "--versions is missing" in run("questionnaire", "study.toml", "--tasks", 2).err
    assert run("questionnaire", "study.toml", "--tasks", 2, "--versions", 8, "--out", "out").status == 0
    answers = pd.DataFrame({"saw": range(1, 9), "Q1": [1, 2] * 4, "Q2": [2, 2, 1, 1] * 2})
    data = bp.read_answers(answers, "out/questionnaire.csv", choices=["Q1", "Q2"], version="saw")
    assert sorted(data.design.levels["change"]) == ["+10% or more", "-10%"]


def test_a_pilot_and_its_waves_are_combined_and_no_waves_file_is_replaced(run):
    pilot = bp.datasets.candidates(150, 2)
    pilot.to_frame().to_csv("pilot.csv", index=False)
    bp.datasets.candidates(30, seed=1).to_frame().to_csv("more.csv", index=False)
    roles = 'outcome = "chosen"\nrespondent = "respondent"\ntask = "task"\n'
    Path("study.toml").write_text(f'source = "pilot.csv"\n{roles}combine = ["out/wave.toml", "more.csv"]')
    Path("out").mkdir()
    bp.questionnaire(pilot.design, tasks=2, versions=50).to_csv("out/questionnaire.csv", index=False)
    answers = pd.DataFrame({"saw": range(1, 51), "Q1": [1, 2] * 25, "Q2": 2, "voter": ["Red", "Blue"] * 25})
    answers.to_csv("out/answers.csv", index=False)
    joining = 'questionnaire = "questionnaire.csv"\nchoices = ["Q1", "Q2"]\nversion = "saw"\n'
    Path("out/wave.toml").write_text(f'source = "answers.csv"\n{joining}')

    ran = run("effects", "study.toml", "--by", "voter", "--out", "out")
    assert ran.status == 0, ran.err
    read = partial(bp.read, outcome="chosen", respondent="respondent", task="task", covariates=["voter"])
    wave = bp.read_answers(
        answers, "out/questionnaire.csv", choices=["Q1", "Q2"], version="saw", covariates=["voter"]
    )
    expected = bp.marginal_means(bp.combine(read("pilot.csv"), wave, read("more.csv")), by="voter")
    assert pd.read_csv("out/marginal_means.csv")["estimate"].tolist() == pytest.approx(
        list(expected["estimate"])
    )
    assert '"wave.toml"' in Path("out/effects.txt").read_text(encoding="utf-8")
    again = run("questionnaire", "study.toml", "--tasks", 2, "--versions", 2, "--out", "out")
    assert "would replace the input" in again.err
    Path("out/wave.toml").write_text(f'source = "answers.csv"\n{joining}combine = "../study.toml"')
    assert "combines waves too" in run("check", "study.toml").err
