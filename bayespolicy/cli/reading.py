"""From settings to a study in memory."""

import inspect
from collections.abc import Callable, Iterable, Mapping
from typing import Any, TypeVar

import bayespolicy as bp
from bayespolicy._errors import InputError, listing
from bayespolicy.cli.options import names_in
from bayespolicy.cli.study import Study
from bayespolicy.data.log import LISTED_IDS, Log
from bayespolicy.readers.table import open_table

_JOINING = {"questionnaire", "choices", "version"}
_T = TypeVar("_T")


def read_data(study: Study, program: Any = None) -> "bp.Conjoint":
    """The study and its later waves, with every covariate that the settings mention."""
    covariates = covariates_of(study)
    try:
        data = _read(study, covariates)
    except InputError:
        if program is None or not study.asked_about:
            raise
        # A name that is no column may be a discrete site of the user's program.
        from bayespolicy.programs.contract import inspect_program

        listed = {name: labels for name, labels in covariates.items() if name in study.get("covariates", ())}
        sites = {site.name for site in inspect_program(program, _read(study, listed)).discrete}
        covariates = {name: labels for name, labels in covariates.items() if name not in sites}
        data = _read(study, covariates)
    for name in study.get("where", {}):
        if count := data.counts.get(f"{LISTED_IDS}{name}"):
            study.listed_ids[name] = int(count)
    return bp.combine(data, *(_read(wave, covariates) for wave in study.waves)) if study.waves else data


def _read(study: Study, covariates: Mapping[str, Any]) -> "bp.Conjoint":
    """One table, by the reader that its settings call for."""
    arguments = study.given(names_in("reading", but="combine"))
    arguments["covariates"] = covariates
    if "design" in study:
        arguments["design"] = design_of(study)
    if "questionnaire" in study:
        if not arguments.keys() >= _JOINING:
            raise InputError("With --questionnaire, name the answers' columns with --choices and --version.")
        require_taken(bp.read, arguments.keys() - _JOINING, "a questionnaire")
        return bp.read_answers(arguments.pop("source"), **arguments)
    if "choices" in study or "ratings" in study:
        return called(bp.read_qualtrics, arguments, "a Qualtrics export")
    if "outcome" not in study:
        raise InputError(
            "Name the column of choices or ratings with --outcome, or a Qualtrics export's answer columns "
            "with --choices."
        )
    if isinstance(study.get("factors"), dict):
        return called(bp.read_wide, arguments, "a table with one row per task")
    return called(bp.read, arguments, "a table with one row per profile")


def covariates_of(study: Study) -> dict[str, Any]:
    """Those to read, with any categories that are declared for them."""
    if study.command == "check":  # it tests the balance of those that other commands use
        study = Study(study.command, {**study.others, **study.settings}, {})
    implied = study.asked_about
    if "population" in study:  # the study need not have its columns
        cells = open_table(study.get("population"), implied, Log())
        implied = [name for name in implied if name not in cells]
    if study.get("model", "").lower() == "mixture":
        implied = [name for name in implied if name != "cluster"]  # the model's own latent classes
    listed = study.get("covariates")
    declared = listed if isinstance(listed, dict) else dict.fromkeys(map(str, study.listed("covariates")))
    names = [*declared, *study.listed("groups"), *implied]
    return {str(name): declared.get(name) or None for name in names}  # TOML writes [] for None


def design_of(study: Study) -> "bp.Design":
    """A study file's [design]."""
    design = having(study.get("design"), "design", "levels")
    design["probabilities"] = joint(design.get("probabilities", {}), design["levels"])
    return bp.Design(**design)


def joint(distribution: Mapping[str, Any], factors: Iterable[str]) -> dict[Any, Any]:
    """A key of TOML cannot be a tuple, so a joint table is written ``"job & degree"``."""
    tables: dict[Any, Any] = {}
    for key, table in distribution.items():
        if key not in factors and " & " in key and isinstance(table, dict):
            tables[tuple(key.split(" & "))] = {tuple(labels.split(" & ")): p for labels, p in table.items()}
        else:
            tables[key] = table
    return tables


def having(table: Mapping[str, Any], name: str, key: str) -> dict[str, Any]:
    """A copy of one of a study file's tables, which must have a key."""
    if key not in table:
        raise InputError(f"[{name}] of the study file has no `{key}`. Add it.")
    return dict(table)


def called(function: Callable[..., _T], arguments: Mapping[str, Any], what: str) -> _T:
    """What a function gives for some settings, all of which it must take."""
    require_taken(function, arguments, what)
    return function(**arguments)


def require_taken(function: Callable[..., Any], names: Iterable[str], what: str) -> None:
    """Refuse settings that are no arguments of a function."""
    if extra := [name for name in names if name not in inspect.signature(function).parameters]:
        raise InputError(f"Leave out {listing(extra)}, which {what} does not take.")
