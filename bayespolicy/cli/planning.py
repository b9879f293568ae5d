"""The command that writes a questionnaire."""

from dataclasses import replace
from typing import Any

import pandas as pd

import bayespolicy as bp
from bayespolicy._errors import InputError, listing, require_count
from bayespolicy._text import inert
from bayespolicy.cli.options import COMMANDS, names_in
from bayespolicy.cli.questions import people_of
from bayespolicy.cli.reading import design_of
from bayespolicy.cli.run import Run
from bayespolicy.cli.solving import solved
from bayespolicy.quantities.markets.shares import require_numeric

_WTP = ("price", "baseline", "allow")
_TAKEN = {  # by each aim, beside the settings that all take. A policy takes what its own command does
    "wtp": [*names_in("model", "fitting", "people"), *_WTP],
    "parameters": names_in("model", "fitting"),
    "random": ["seed"],
}
_MULTIPLES = (0, 0.5, 1, 2, 4)  # of the sample size, at which errors are given
_MOST_ROWS = 20  # of expected errors; with more, each quantity's mean is printed


def questionnaire(run: Run) -> None:
    """Without a pilot, a study file's [design] gives random tasks."""
    study = run.study
    for name in ("tasks", "versions"):
        if name not in study:
            raise InputError(f"--{name} is missing. Give both numbers, as in --tasks 10 --versions 50.")
        require_count(name, study.get(name))
    if "out" not in study:
        raise InputError("A questionnaire is written to a file. Give a folder with --out.")
    run.reserve(["questionnaire.csv", "questionnaire.txt"], ["expected_errors"])
    aim = study.get("aim", "policy" if "source" in study else "random")
    command = "minimax" if "game" in study else "optimize"
    used = {*names_in("reading", "planning", "output"), *_TAKEN.get(aim, COMMANDS[command].settings)}
    if unused := sorted(study.settings.keys() - used):
        run.console.warn(f"With --aim {aim}, `questionnaire` does not use {listing(unused)}.")
    source = _source(Run(replace(study, command=command, settings=study.given(used)), run.console), aim)
    settings = study.given([*names_in("planning", but="aim"), "seed"])
    wave = bp.questionnaire(source, **settings, progress=run.progress)
    text = f"{study.get('versions'):,} versions of {study.get('tasks')} tasks"
    if aim == "random":
        text += ", drawn at random."
    else:
        sizes = [round(multiple * wave.attrs["sample_size"]) for multiple in _MULTIPLES]
        errors = bp.expected_errors(source, wave, respondents=sizes, progress=run.progress)
        run.keep_tables({"expected_errors": errors}, "plot_expected_errors")
        text += f". {_expectations(wave, errors)}"
    labels = [label for factor in wave.select_dtypes("category") for label in wave[factor].unique()]
    if guarded := [label for label in labels if inert(label) is not label]:
        text += (
            f"\n\nIn the file, {listing(guarded, 3)} have an apostrophe in front, so that a spreadsheet does "
            "not run them. Remove it in your survey tool. The answers are read with or without it."
        )
    run.answer(text)
    run.keep({"questionnaire.csv": wave})


def _source(run: Run, aim: str) -> Any:
    """What the tasks are for."""
    study = run.study
    if "source" not in study:
        if aim != "random" or "design" not in study:
            raise InputError("Name the pilot's table as `source`. Random tasks need only a [design].")
        return design_of(study)
    if aim == "random":
        return run.data.design
    if aim == "parameters":
        return run.fit
    if aim == "policy":
        return solved(run)[0]
    if "price" not in study:
        raise InputError("--aim wtp needs the numeric factor that is the price. Name it with --price.")
    require_numeric(run.data.design, study.get("price"))
    return run.ask(bp.willingness_to_pay, **people_of(study, run.data), **study.given(_WTP))


def _expectations(wave: pd.DataFrame, errors: pd.DataFrame) -> str:
    """What the wave should bring. A baseline has no error, and would flatter a mean."""
    errors = errors[(errors > 0).any(axis=1)]
    is_long = len(errors) > _MOST_ROWS
    shown = errors.groupby("quantity", sort=False).mean() if is_long else errors.droplevel("quantity")
    facts = wave.attrs
    return (
        f"After {facts['sample_size']:,} more respondents, the expected {facts['aim']} is "
        f"{facts['criterion']:.3g}, against {facts['random_criterion']:.3g} with random tasks.\n\n"
        f"The {'mean ' * is_long}standard errors to expect, by the number of new respondents:\n\n"
        + shown.to_string(float_format="{:.3g}".format)
    )
