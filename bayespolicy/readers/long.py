"""Read a table with one row per profile."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from bayespolicy.data.conjoint import Conjoint
from bayespolicy.data.design import Design
from bayespolicy.data.log import Log
from bayespolicy.data.numeric import Numeric
from bayespolicy.readers.arrange import arrange
from bayespolicy.readers.assemble import assemble
from bayespolicy.readers.inferring.factors import infer_factors
from bayespolicy.readers.layout import Rows
from bayespolicy.readers.request import Request, column_name, column_names
from bayespolicy.readers.table import Source, unset


def read(
    source: Source,
    *,
    outcome: str,
    respondent: str | None = None,
    task: str | None = None,
    profile: str | None = None,
    factors: Iterable[str] | None = None,
    covariates: Iterable[str] | Mapping[str, Any] = (),
    responses: Iterable[str] = (),
    weights: str | None = None,
    where: Mapping[str, Any] | None = None,
    none: Mapping[str, Any] | None = None,
    design: Design | None = None,
    coding: str | None = None,
    tie: Any = None,
    encoding: str | None = None,
    numeric: Numeric | None = None,
    missing: Any = None,
    dummies: Mapping[str, Sequence[str]] | None = None,
    dual_response: Mapping[str, Any] | None = None,
    randomised: str | None = None,
    labels: str | bool | None = None,
    available: str | None = None,
) -> Conjoint:
    """Read a conjoint study with one row per profile.

    Print the result to see what was read, inferred and dropped. Dropping a task also raises an
    `AnalysisWarning`.

    Parameters
    ----------
    source
        A DataFrame, or the path of a CSV, TSV, Excel, Stata, SPSS, R data or Parquet file, compressed or not.
    outcome
        The column that marks the chosen profile (1/0, TRUE/FALSE or Yes/No), or holds a rating.
        For anything else, see `coding`.
    respondent
        The column of respondents' ids. Without it, each task is a respondent of its own.
    task
        The column that tells tasks apart, within each respondent or overall. Without it, tasks are
        worked out from the order of the rows where that is unambiguous.
    profile
        The column that orders the profiles of a task. Without it, the order of the rows does.
    factors
        The columns that describe profiles. By default those of `design`, or else the columns that vary
        within tasks, less any that were evidently not randomised.
    covariates
        Columns that describe respondents or tasks. ``{"state": [labels], "age": None}`` also declares a
        covariate's categories, so that a `population` can hold those that have no respondent.
    responses
        Columns of other answers about each profile, such as a rating beside a choice. They are numbers, and
        may be empty. Your own program can observe them, as ``tasks.responses[name]``.
    weights
        The column of survey weights. Their scale does not matter.
    where
        ``{column: value or values}``: read only the rows that match.
    none
        ``{column: value or values}``: the rows that are a "none" option or a status quo, which keeps levels
        that differ between respondents. If that option has no row, ``{outcome: answer}`` names the answer
        for it, and ``{outcome: ""}`` the tasks without a winner.
    design
        The levels, probabilities and restrictions, which the data must not contradict. Whatever it
        leaves out is inferred.
    coding
        What the outcome holds: ``"choice"`` (1 for the winner), ``"position"`` (the winner's number from
        1, or its label in `profile` or `labels`, on one row of a task or all), ``"rank"`` (1 is best),
        ``"best-worst"`` (1 and -1, with 0 for the rest), ``"allocation"`` (points shared out within a task)
        or ``"rating"``. Without it, an outcome that fits more than one is refused.
    tie
        The answer that means no preference between a pair. 0.5 on both rows needs no `tie`.
    encoding
        The encoding of a file's text, such as ``"cp1250"``. By default it is worked out.
    numeric
        The factors that are numbers, such as ``["price"]``. Labels such as ``$1,250``, ``20 €`` and ``10%``
        are read as 1250, 20 and 10, and ``{"price": {"Free": 0}}`` gives the values of others. A built-in
        model gives each one slope, on its exact values. Its levels are those of `design`, or else the values
        shown if there are at most 20, or else their quantiles at 5%, 15%, ..., 95%.
    missing
        The codes that mean an empty cell in any factor, covariate or outcome, such as ``[-99]``, though a
        choice keeps its 0 and 1. ``{name: [codes]}`` gives them by column or factor, and ``[]`` says that
        there are none.
    dummies
        ``{factor: [columns]}``: columns of 0 and 1, or of effects codes, that make one factor. A level is
        named after its column, and the one without a column is ``"(base)"``. ``{}`` says that there are none.
    dual_response
        ``{column: answer}``: after a forced choice, this answer declines it. The study then offers "none".
    randomised
        A column that is 0 for tasks that were not drawn at random, which then count only for a model.
        Without it, a task that everybody, or a large block, saw among random ones is taken to be one.
    labels
        The column that names the alternatives, such as a mode of travel. It becomes a factor, and each label
        has its own distribution of levels. A factor whose cells are always empty for a label does not apply
        to it. By default such a column is looked for, and False says that there is none.
    available
        A column that is 1 where the alternative was offered.

    Examples
    --------
    >>> import bayespolicy as bp
    >>> table = bp.datasets.candidates().to_frame()
    >>> data = bp.read(table, outcome="chosen", respondent="respondent", task="task", covariates=["voter"])
    >>> data.n_tasks, data.design.levels["party"]
    (4800, ('Blue', 'Red'))
    """
    request = Request.of(locals()).with_outcome(column_name(outcome, "outcome"))
    roles = request.roles
    responses = column_names(responses, "responses")
    offered = [] if available is None else [column_name(available, "available")]
    table = request.table(
        factors=request.factors or request.stated_factors, responses=responses, available=offered
    )

    declared = request.coding
    is_none = np.zeros(table.size, dtype=bool)
    if isinstance(none, Mapping) and [table.position(str(name)) for name in none] == [
        table.position(roles["outcome"])
    ]:
        declared = declared.declining(*none.values())
    elif not unset(none):
        is_none = table.matching(none, "none")
    emptied = table.mapped(request.missing.emptied)
    second = request.second_answers(table)
    rows = Rows(
        table,
        request.missing.emptied_outcome(table[roles["outcome"]], coding),
        declared,
        table.get(roles.get("respondent")),
        table.get(roles.get("task")),
        table.get(roles.get("profile")),
        is_none,
        responses=[emptied[name] for name in responses],
        label=emptied.get(request.label),
        available=table[offered[0]] if offered else None,
        second=second and second.take((0, 0)),
    )
    # Only the factors show which alternatives were not offered, so the rows are arranged again with them.
    names = request.factors or infer_factors(emptied, arrange(rows, Log()), request)
    request.require_missing_among([roles["outcome"], *names, *responses])
    return assemble(replace(rows, factors=[emptied[name] for name in names]), request)
