"""Turn a table with one row per profile into a study. Every reader ends here."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import chain, compress

import numpy as np

from bayespolicy._errors import InputError, listing
from bayespolicy.data.conjoint import Conjoint
from bayespolicy.data.labels import MISSING
from bayespolicy.data.log import Log, Private, counted
from bayespolicy.data.numeric import checked_numeric
from bayespolicy.data.rankings import explode
from bayespolicy.data.tasks import Tasks, status_quo_covariates
from bayespolicy.readers.answers import check_answers, with_second_answers
from bayespolicy.readers.arrange import arrange
from bayespolicy.readers.column import Column
from bayespolicy.readers.dummies import with_dummies
from bayespolicy.readers.inferring.empty_cells import with_unshown, with_whole_profiles, without_gaps
from bayespolicy.readers.inferring.labels import as_offered, find_label, with_label
from bayespolicy.readers.inferring.repetition import row_keys, seen_by_all
from bayespolicy.readers.inferring.status_quo import (
    held_covariates,
    stated_status_quo,
    with_own_status_quo,
    with_status_quo,
    with_status_quo_levels,
)
from bayespolicy.readers.layout import IDS, Layout, Rows
from bayespolicy.readers.levels import design_and_levels
from bayespolicy.readers.missing import refuse_codes
from bayespolicy.readers.numeric import MOST_LEVELS, are_numbers
from bayespolicy.readers.request import Request
from bayespolicy.readers.table import Table
from bayespolicy.readers.thresholds import RARE


def assemble(rows: Rows, request: Request) -> Conjoint:
    """The study, with its design settled and its warnings raised."""
    log = request.log
    table = rows.table
    layout = arrange(rows, log)
    described = [request.missing.emptied(table[name]) for name in request.covariates]
    rows = replace(rows, factors=with_dummies(rows.factors, layout, request.dummies))
    names = [column.name for column in rows.factors]
    if both := set(names) & set(request.covariates):
        raise InputError(f"{listing(both)} is both a factor and a covariate. Choose one.")
    if both := {column.name for column in rows.responses} & {*names, *request.covariates}:
        raise InputError(f"{listing(both)} is both a response and a factor or a covariate. Choose one.")
    checked_numeric(request.numeric, names)
    layout, factors, label, applies = _described(layout, rows, request)
    layout, own = with_own_status_quo(layout, factors, label, applies, request)
    is_own = np.array([column in own for column in factors])
    factors = with_unshown(layout, factors, applies, is_own, log)
    own = list(compress(factors, is_own))
    layout = with_whole_profiles(layout, factors, applies, log)
    if rows.profile is None:  # otherwise a copied row would have shown
        layout = _without_copied_rows(layout, factors, log)
    roles = request.roles
    if rows.second is not None:
        declining = list(dict.fromkeys(chain(*request.dual_response.values())))
        layout = with_second_answers(layout, rows.second, declining, log)
        roles = roles | {"dual_response": rows.second.name}
    weights = None
    if "weights" in request.roles:
        layout, weights = _weighted(layout, table[request.roles["weights"]], log)
    respondent = layout.respondent.used()
    if not respondent.name:
        log.note("Without `respondent`, each task counts as a respondent of its own.")
    _note_comparisons(layout, log, is_stated=label is not None or rows.available is not None)

    columns = [with_status_quo_levels(column, own, layout, request) for column in factors]
    factors = [layout.of_profiles(column).used() for column in factors]
    random = _random_tasks(layout, factors, table, request)
    applies = applies[layout.rows] & layout.real[..., None]
    design, codes, exact = design_and_levels(columns, label, applies, layout, random, request)

    covariates, categories = held_covariates(own, design, codes, layout, request)
    held = status_quo_covariates(design) if layout.is_none.any() else {}
    for column in (layout.of_tasks(column, log) for column in described):
        if column.name in held:
            covariates[column.name], labels = stated_status_quo(column, held[column.name], design)
        else:
            covariates[column.name], labels = _as_covariate(column, request.covariates[column.name], log)
        if labels is not None:
            categories[column.name] = labels
    kind = layout.kind
    source, answers, available = np.arange(len(layout.rows)), layout.outcome, layout.available
    if layout.coding == "rank":  # `source` is then the ranking of which each choice is a part
        source, answers, available = explode(answers, available)
    outcome = kind.from_profiles(answers)
    shown = ~(applies & (codes < 0)).any(axis=1)
    tasks = Tasks(
        design,
        (codes.clip(0) * layout.real[..., None])[source],
        layout.is_none[source],
        {name: values[source] for name, values in covariates.items()},
        categories,
        respondent.codes[source],
        len(respondent.labels),
        _declared_kind=kind,
        _available=None if available.all() else available,
        _shown=None if shown.all() else shown[source],
        _exact=None if exact is None else exact[source],
        responses={column.name: _as_response(column, layout, source, log) for column in rows.responses},
    )
    check_answers(layout, factors, rows, log)
    log.counts |= {"tasks": tasks.size, "respondents": tasks.n_respondents}
    log.raise_warnings()
    task_ids = layout.task.cells()[source]
    if weights is not None and kind.is_ranking:
        weights = weights[source] / weights[source].mean()
    data = Conjoint(tasks, outcome, respondent.labels, task_ids, weights, roles, log.record(), log.counts)
    return data if random.all() else replace(data, _randomised=random[source])


def _described(
    layout: Layout, rows: Rows, request: Request
) -> tuple[Layout, list[Column], str | None, np.ndarray]:
    """The layout with any status quo, the factors, the label among them, and where each applies, by row."""
    label = rows.label
    factors = list(rows.factors)
    if label is None:
        layout = with_status_quo(layout, factors, request.design, request.log)
        quiet = replace(request, log=Log())
        random = _random_tasks(layout, [layout.of_profiles(column) for column in factors], rows.table, quiet)
        label = find_label(
            layout.take(random), rows, [without_gaps(c, layout, quiet) for c in factors], request
        )
    if label is not None:
        factors = with_label(factors, label, request)
    factors = [without_gaps(column, layout, request) for column in factors]
    if label is None:
        return layout, factors, None, np.ones((rows.table.size, len(factors)), dtype=bool)
    layout, applies = as_offered(layout, label, factors, request)
    return layout, factors, label.name, applies


def _without_copied_rows(layout: Layout, factors: Sequence[Column], log: Log) -> Layout:
    """Drop the odd task that is larger than the rest because it has a profile twice."""
    usual, excess = layout.odd_sizes
    larger = excess > 0
    if (excess != 0).mean() < RARE:
        for task in np.flatnonzero(larger):
            rows = layout.rows[task, layout.available[task]]
            larger[task] = row_keys([column.codes[rows] for column in factors]).max() < len(rows) - 1
        layout = layout.drop(larger, "extra_profile", f"more than {usual} profiles", log, IDS)
    return layout


def _note_comparisons(layout: Layout, log: Log, *, is_stated: bool) -> None:
    """Record rankings, ties and tasks of unequal size. `is_stated`: the table says what each task offered."""
    if layout.coding == "rank":
        log.counts["rankings"] = len(layout.rows)
        log.note("Each ranking is read as a series of choices, from the best down, among the profiles left.")
    elif ties := int(layout.kind.ties(layout.outcome[:, 0]).sum()):
        log.counts["ties"] = ties
        log.note(f"Kept {counted(ties, 'tie')}, each as half a win for both profiles.")
    usual, excess = layout.odd_sizes
    odd = excess != 0
    if odd.mean() >= RARE or (is_stated and odd.any()):
        log.note(f"Tasks differ in size. A policy's value is for the commonest: {usual} alternatives.")
    elif odd.any():
        log.warn(
            "odd_task_size",
            f"Nearly all tasks have {usual} alternatives. Kept {counted(int(odd.sum()), 'task')} with "
            "another number",
            Private(f", such as {layout.name(int(odd.argmax()))}"),
            ". Check that no row was lost or added.",
        )


def _random_tasks(layout: Layout, factors: Sequence[Column], table: Table, request: Request) -> np.ndarray:
    if "randomised" in request.roles:
        random = layout.marked(table[request.roles["randomised"]], "randomised")
        how = "are not marked as randomised"
    else:
        random = ~seen_by_all([column.codes for column in factors], layout.respondent.codes)
        how = "are the same for many respondents, as holdouts are (`randomised` overrules that)"
    if fixed := int((~random).sum()):
        request.log.counts["not_randomised"] = fixed
        request.log.note(
            f"{counted(fixed, 'task')} {how}. They count for a model, but not for the design, the effects "
            "from the data or held-out values."
        )
    return random


def _weighted(layout: Layout, column: Column, log: Log) -> tuple[Layout, np.ndarray]:
    weights = layout.of_tasks(column).numbers("Give each respondent a weight of 0 or more.")
    if (bad := ~(weights >= 0)).any():
        task = int(bad.argmax())
        what = "missing" if np.isnan(weights[task]) else f"negative ({weights[task]:g})"
        raise InputError(
            f"The weight {column.name!r} is {what} for {layout.name(task)}, and unusable in "
            f"{counted(int(bad.sum()), 'task')} in all. Give each a weight, or 0 to leave it out."
        )
    layout = layout.drop(
        weights == 0, "zero_weight", f"a weight of 0 in {column.name!r}", log, "Check `weights`."
    )
    weights = weights[weights > 0] / weights.max()
    weights /= weights.mean()
    log.note(
        f"Weights from {column.name!r}, scaled to mean 1, run from {weights.min():.3g} to "
        f"{weights.max():.3g}. They leave {1 / (weights**2).mean():.0%} of the effective sample size."
    )
    return layout, weights


def _as_response(column: Column, layout: Layout, source: np.ndarray, log: Log) -> np.ndarray:
    """``[task, alternative]`` numbers. Of several tasks that were shown as one, the first has them."""
    column = layout.of_profiles(column).used().answered(log)
    values = column.numbers("Recode a response as numbers, and list any code for no answer in `missing`.")
    refuse_codes(column, values)
    return np.where(np.diff(source, prepend=-1)[:, None] > 0, values[source], np.nan)


def _as_covariate(column: Column, declared: list[str], log: Log) -> tuple[np.ndarray, tuple[str, ...] | None]:
    """Floats, or indices and their categories."""
    column = column.used()
    padded = any(len(label) > 1 and label[0] == "0" and label[1].isdigit() for label in column.labels)
    numbers = None if column.ordered or padded or declared else column.label_numbers()
    if numbers is not None and not np.isnan(numbers).all():
        values = column.answered(log).numbers("")
        if missing := int(np.isnan(values).sum()):
            log.note(f"The covariate {column.name!r} is missing, as NaN, in {counted(missing, 'task')}.")
        refuse_codes(column, values)
        return values, None
    column = column.sorted()
    if declared:
        column = column.under(declared, "value", "covariates")
    words = [label for label in column.labels if not label.replace(".", "").isdigit()]
    are_amounts = len(words) > MOST_LEVELS and are_numbers(words)
    if (empty := column.codes < 0).any():
        column = column.filled_with(MISSING, empty)
        log.note(
            f"The covariate {column.name!r} has the category {MISSING!r} in {counted(empty.sum(), 'task')}."
        )
    if (are_amounts or 0 < 4 * len(words) < len(column.labels)) and not column.ordered:
        log.warn(
            "covariate_not_numeric",
            f"The covariate {column.name!r} is read as categories, not numbers, because it holds ",
            Private(listing(words, 3), "some words"),
            ". To have it numeric, write those as plain numbers, or list them in `missing`.",
        )
    return column.codes, tuple(column.labels)
