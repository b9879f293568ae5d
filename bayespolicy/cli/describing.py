"""The commands that describe a study and its respondents: `check`, `effects` and `utilities`."""

from dataclasses import replace

import bayespolicy as bp
from bayespolicy._errors import InputError
from bayespolicy.cli.reading import read_data
from bayespolicy.cli.run import Run
from bayespolicy.data.log import shared

_CHECKS = ("frequencies", "balance", "sides", "position", "carryover")
_EFFECTS = {  # the settings that each estimator takes
    "amce": ("by", "versus", "weighted", "baseline"),
    "marginal_means": ("by", "versus", "weighted"),
    "amie": ("by", "versus", "weighted", "baseline"),
}
_UTILITIES = ("utilities", "importance")


def check(run: Run) -> None:
    """How the study was read, and the tests of its randomisation."""
    run.reserve(["check.txt", *(f"{name}.csv" for name in _CHECKS)])
    found = bp.check(read_data(run.study))
    run.console.show(found)
    data = replace(found.data, notes=tuple(map(shared, found.data.notes)))
    run.keep({"check.txt": f"{replace(found, data=data)}\n"})
    run.keep({f"{name}.csv": getattr(found, name) for name in _CHECKS})


def effects(run: Run) -> None:
    """Effects from the data, or those of a fitted model."""
    from bayespolicy.results.text import tables_text

    study = run.study
    run.reserve(["effects.txt"], _EFFECTS)
    if study.get("weighted") and "weights" not in study:
        raise InputError("--weighted needs survey weights. Name their column with --weights.")
    own = {
        name: study.given(taken) for name, taken in _EFFECTS.items() if name != "amie" or study.get("amie")
    }
    if study.get("fitted"):
        from bayespolicy.cli.questions import distribution_of, people_of

        if extra := [name for name in ("amie", "reliability") if study.get(name)]:
            raise InputError(f"--{extra[0]} is for effects from the data, not for a model's. Leave it out.")
        if study.get("weighted") is False:
            raise InputError(
                "A model is fitted with its weights. Leave out --weights in place of --no-weighted."
            )
        asked = distribution_of(study, run.data) | people_of(study, run.data)
        tables = {name: run.ask(getattr(bp, name), **own[name] | asked) for name in own}
    else:
        tables = {
            name: getattr(bp, name)(run.data, **own[name], **study.given(["reliability"])) for name in own
        }
    run.answer(tables_text(*tables.values()))
    run.keep_tables(tables, "plot_effects")


def utilities(run: Run) -> None:
    """Each respondent's go only into the CSV files, and only with ``--by respondent``."""
    from bayespolicy.cli.questions import people_of
    from bayespolicy.results.text import tables_text

    run.reserve(["utilities.txt"], _UTILITIES)
    each = run.study.get("by") == "respondent"
    if each and not run.folder:
        raise InputError("--by respondent writes a row for each of them. Give a folder with --out.")
    asked = people_of(run.study, run.data)
    tables = {name: run.ask(getattr(bp, name), **asked) for name in _UTILITIES}
    together = asked | {"by": None, "respondents": "known"}
    shown = [run.ask(getattr(bp, name), **together) for name in _UTILITIES] if each else tables.values()
    run.answer(tables_text(*shown))
    run.keep_tables(tables, "plot_effects")
