"""Read a table with one row per task."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from itertools import chain
from typing import Any

import numpy as np

from bayespolicy._errors import InputError, quoted, unknown
from bayespolicy.data.conjoint import Conjoint
from bayespolicy.data.design import Design
from bayespolicy.data.labels import as_list, find, fold
from bayespolicy.data.numeric import Numeric
from bayespolicy.readers.coding import OutcomeCoding, best_worst_marks
from bayespolicy.readers.column import Column
from bayespolicy.readers.inferring.tasks import rank_within
from bayespolicy.readers.request import (
    Request,
    by_name,
    column_grid,
    column_grids,
    column_names,
    in_order,
    names_in,
)
from bayespolicy.readers.sides import Wide, side_names, span_of, winners
from bayespolicy.readers.table import Source, cell_labels


def read_wide(
    source: Source,
    *,
    outcome: str | Sequence[str],
    factors: Mapping[str, Sequence[str | None]],
    respondent: str | None = None,
    task: str | None = None,
    covariates: Iterable[str] | Mapping[str, Any] = (),
    responses: Mapping[str, Sequence[str]] | None = None,
    weights: str | None = None,
    where: Mapping[str, Any] | None = None,
    none: Any = None,
    design: Design | None = None,
    answers: Sequence[Any] | None = None,
    coding: str | None = None,
    tie: Any = None,
    encoding: str | None = None,
    numeric: Numeric | None = None,
    missing: Any = None,
    dummies: Mapping[str, Sequence[str]] | None = None,
    dual_response: Mapping[str, Any] | None = None,
    randomised: str | None = None,
    labels: Mapping[str, Sequence[Any]] | str | bool | None = None,
    available: Sequence[str | None] | None = None,
) -> Conjoint:
    """Read a conjoint study with one row per task.

    Parameters
    ----------
    source, respondent, task, covariates, weights, where, design, encoding, numeric, missing
        As in `read`. Without `task`, each respondent's rows are numbered in their order.
    dummies, dual_response, randomised
        As in `read`, but `dummies` lists names that are in `factors`.
    outcome
        The column that names the chosen profile; or one column for each side, with ratings, ranks or 1/0.
        With ``coding="best-worst"``, it may be two columns that name the best and the worst.
    factors
        ``{factor: [columns]}``, with one column for each side. None says that the factor does not apply to
        that side's label. A side that is empty in every factor was not offered in that task.
    labels
        ``{factor: [names]}``: the sides are labelled alternatives, such as modes of travel, and these names
        are a new factor. Or as in `read`, a name in `factors`.
    available
        For each side, a column that is 1 where it was offered, or None if it always was.
    responses
        ``{name: [columns]}``, with one column for each side: other answers about each profile, as in `read`.
    none
        The answer that means none of the profiles, alone or as ``{outcome: answer}``. With an `outcome` for
        each side, it is that side's number, column or label, or ``""`` for the tasks without a winner.
    answers
        The answers that mean the first, second, ... profile. Not needed for 1, 2, ..., for A, B, ... or
        for left and right.
    coding
        As in `read`. One `outcome` column holds a ``"position"``, or for a pair a ``"choice"``: 1 when the
        first profile won.
    tie
        The answer that means no preference between a pair.

    Examples
    --------
    >>> import pandas as pd
    >>> import bayespolicy as bp
    >>> table = pd.DataFrame({"pick": ["A", "B"], "job_a": ["Cook", "Nurse"], "job_b": ["Nurse", "Cook"]})
    >>> bp.read_wide(table, outcome="pick", factors={"job": ["job_a", "job_b"]}).outcome.tolist()
    [1, 0]
    """
    factors = by_name(factors, "factors")
    request = Request.of(locals() | {"factors": list(factors)})
    width = max(map(len, map(as_list, factors.values())))
    for name in set(request.factors or ()) - {*factors, request.label}:
        raise unknown("entry of `factors` in `dummies`", name, factors)
    ordered = {name: [factors[name]] for name in request.factors or () if name in factors}
    shown = column_grids(ordered, "factors", 1, width)
    asked = column_grids({k: [x] for k, x in by_name(responses, "responses").items()}, "responses", 1, width)
    offered = [] if available is None else column_grid([available], "available", 1, width)
    outcomes = column_names(in_order(outcome, "outcome"), "outcome")
    are_ends = coding == "best-worst" and len(outcomes) == 2 < width
    if len(outcomes) not in (1, width, width + (none is not None)) and not are_ends:
        raise InputError(
            f"`outcome` names {len(outcomes)} columns. Name one, or one for each of {width} sides."
        )
    columns = {"factors": names_in(shown.values()), "responses": names_in(asked.values())}
    marks = list(dict.fromkeys(names_in([offered])))
    table = request.table(outcome=outcomes, **columns, available=marks)
    request.require_missing_among([*outcomes, *shown, *asked, *chain(*columns.values())])

    who = table.get(request.roles.get("respondent"))
    order = Column.counting("", rank_within(who.codes) if who else np.arange(table.size))
    wide = Wide(
        table,
        who,
        (table.get(request.roles.get("task")) or order).take(np.newaxis),
        [request.described(table, *each) for each in shown.items()],
        [request.described(table, *each) for each in asked.items()],
        request.second_answers(table),
        table.grid(span_of(marks or ["available"]), offered, "1") if offered else None,
    )
    if len(outcomes) > 1 or (width == 1 and none is None):
        if are_ends:
            each = _best_and_worst(wide, outcomes, answers, request)
        elif answers is None:
            each = request.answered(table, [outcomes], coding)
        else:
            raise InputError(
                "`answers` needs one `outcome` column that names the chosen profile. Leave it out."
            )
        if none is not None and not isinstance(none, Mapping) and cell_labels(none) in ([""], ["0"]):
            return wide.study(each, request.coding.declining(none), request, range(width))
        declining = _none_sides(none, outcomes, side_names(labels, width), width)
        return wide.study(each, request.coding, request, none=declining)
    if isinstance(none, Mapping):
        if [fold(str(name)) for name in none] != [fold(outcomes[0])]:
            raise InputError(
                f"`none` must be {{{outcomes[0]!r}: answer}}, the answer for no profile, not {quoted(none)}."
            )
        (none,) = none.values()
    picks = request.answered(table, [outcomes], "position")
    chosen = winners(picks, width, answers, replace(request.coding, none=none), request)
    return wide.choices(outcomes[0], chosen[:, 0], none, request.with_outcome(outcomes[0]))


def _best_and_worst(wide: Wide, outcomes: Sequence[str], answers: Any, request: Request) -> Column:
    """Each side's 1, -1 or 0, from two columns that name a side."""
    picks = (request.answered(wide.table, [[name]], "best-worst") for name in outcomes)
    best, worst = (winners(column, wide.width, answers, OutcomeCoding(), request) for column in picks)
    return best_worst_marks(outcomes[0], best, worst, np.arange(wide.width)[:, None])


def _none_sides(none: Any, outcomes: Sequence[str], labels: Sequence[str], width: int) -> list[int]:
    """The sides that `none` names by their numbers, outcome columns or labels."""
    numbers = [str(side + 1) for side in range(len(outcomes))]
    sides = []
    for name in [] if none is None else cell_labels(list(none) if isinstance(none, Mapping) else none):
        if not (found := find(name, outcomes) or find(name, labels) or find(name, numbers)):
            raise unknown("side in `none`", name, [*numbers, *outcomes, *labels])
        sides += found
    if len(outcomes) > width and width not in sides:
        raise InputError('`outcome` has a column more than the factors. Put that of "none" last.')
    return sides
