"""Putting any question to some people: for each of their groups, and only if the model speaks for them."""

import warnings
from collections.abc import Callable, Mapping
from typing import TypeVar

import numpy as np
import pandas as pd

from bayespolicy._errors import AnalysisWarning, InputError, WarningRecord, listing, warn, warn_all
from bayespolicy.inference.fit import Fit, fitted_of
from bayespolicy.inference.fitted import Fitted
from bayespolicy.questions.people import People, serving
from bayespolicy.results.estimate_table import EstimateTable, keeping, rows_of
from bayespolicy.uncertainty.departures import departures, with_departures
from bayespolicy.uncertainty.estimates import Estimates

_Answer = TypeVar("_Answer")
_ERRORS = 2  # standard errors, by which a group's departure may move a figure
_WORST = {"integration_error": max, "deviation_gain": max, "draws_solved": min}  # of the groups' facts


def for_people(
    fit: Fit, people: People, table_of: Callable[[Fitted, People], EstimateTable]
) -> EstimateTable:
    """A table of estimates. With `by`, each group has one, and they are joined with ``group`` first."""
    people = people.read(fitted_of(fit).data)

    def whole(fitted: Fitted) -> EstimateTable:
        if people.by is None:
            return table_of(fitted, people)
        groups = people.split(fitted).items()
        return _joined({name: _in_group(name, table_of, fitted, group) for name, group in groups})

    return checked(people.fit_for(fitted_of(fit)), people, whole, lambda table: table)


def checked(
    fit: Fitted,
    people: People,
    answer: Callable[[Fitted], _Answer],
    figures: Callable[[_Answer], pd.DataFrame],
    pooled: bool = False,
    again: Callable[[Fitted, _Answer], pd.Series] | None = None,
) -> _Answer:
    """An answer, unless its `figures` would be quite different if the model read the people's groups.

    With `pooled`, the groups of `by` have no figures of their own, but count towards the same ones. If the
    answer chooses its own rows, `again` gives another fit's estimates of those.
    """
    found = answer(fit)
    if not (apart := departures(fit, people, pooled)):
        return found
    with warnings.catch_warnings(action="ignore", category=AnalysisWarning):
        other = with_departures(fit, people, apart)
        moved = again(other, found) if again else figures(answer(other))["estimate"]
    table = figures(found)
    errors = table["delta_se" if "delta_se" in table else "se"].fillna(table["posterior_sd"])
    gaps = np.abs(moved.fillna(np.inf).reindex(table.index) - table["estimate"])  # it might cease to exist
    if not (gaps > _ERRORS * errors + 1e-9).any():
        return found
    worst = min(apart, key=lambda each: each.p_value)
    ignored = list(dict.fromkeys(name for each in apart for name in each.ignored))
    text = (
        f"The model ignores {listing(ignored)}, but respondents with {worst.worst} answer otherwise than it "
        f"predicts (p = {worst.p_value:.1g}). That would move a figure by more than {_ERRORS} standard "
        f"errors. {serving(fit, ignored)}"
    )
    if people.respondents == "new":
        raise InputError(text)
    warn("groups_too_alike", f"The respondents have no variables of their own in this model. {text}")
    return found


def _in_group(
    name: str, table_of: Callable[[Fitted, People], EstimateTable], fit: Fitted, group: People
) -> EstimateTable:
    """One group's table, whose warnings say which group they are about."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", AnalysisWarning)
        table = table_of(fit, group)
    for each in caught:
        if isinstance(each.message, AnalysisWarning):
            warn_all([WarningRecord(each.message.code, f"{name}: {each.message}")])
        else:
            warnings.warn_explicit(each.message, each.category, each.filename, each.lineno)
    return table


def _joined(tables: Mapping[str, EstimateTable]) -> EstimateTable:
    first = next(iter(tables.values()))
    attrs = {key: value for key, value in first.attrs.items() if key != "warnings"}
    for key in _WORST.keys() & attrs.keys():
        attrs[key] = _WORST[key](table.attrs[key] for table in tables.values())
    notes = {name: table.attrs.get("note") for name, table in tables.items()}
    if len(set(notes.values())) > 1:
        attrs["note"] = " ".join(f"{name}: {note}" for name, note in notes.items() if note)
    if said := [
        f"{name}: {text}" for name, table in tables.items() for text in table.attrs.get("warnings", ())
    ]:
        attrs["warnings"] = said
    estimates = Estimates.joined([rows_of(table).estimates for table in tables.values()])
    return keeping(pd.concat(tables, names=["group"]), estimates, rows_of(first).name, attrs)
