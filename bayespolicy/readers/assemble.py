"""Turn a table with one row per profile into a study. Every reader ends here."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from bayespolicy._errors import InputError, listing, unknown
from bayespolicy.data import limits
from bayespolicy.data.conjoint import Conjoint
from bayespolicy.data.design import Design, space_of
from bayespolicy.data.labels import MISSING, find
from bayespolicy.data.log import Log, counted
from bayespolicy.data.numeric import Given, checked_numeric
from bayespolicy.data.rankings import explode
from bayespolicy.data.tasks import Tasks
from bayespolicy.readers.coding import HALF
from bayespolicy.readers.column import Column
from bayespolicy.readers.entry_errors import warn_of_copies, warn_of_levels, warn_of_one_level
from bayespolicy.readers.inferring.assignment import settle
from bayespolicy.readers.inferring.evidence import Evidence
from bayespolicy.readers.inferring.profiles import (
    refuse_hiding_codes,
    with_status_quo,
    with_whole_profiles,
    without_gaps,
)
from bayespolicy.readers.inferring.repetition import row_keys
from bayespolicy.readers.layout import IDS, Layout
from bayespolicy.readers.missing import refuse_codes
from bayespolicy.readers.numeric import as_numeric, with_numeric
from bayespolicy.readers.thresholds import MANY_TASKS, RARE


@dataclass(frozen=True)
class Columns:
    """What a study is made of, with one entry for each row of the table."""

    factors: Sequence[Column]
    covariates: Sequence[Column]
    weights: Column | None
    names: dict[str, str]  # `Conjoint.columns`
    sides_known: bool  # the table numbers each task's profiles, so that a copied row would show
    numeric: Given


def checked_factors(factors: list[str] | None, design: object) -> list[str] | None:
    """The factors to read, if the user has said which: in the design's order where there is one."""
    if design is not None and not isinstance(design, Design):
        raise InputError(
            f"`design` must be a Design, not {type(design).__name__}. Make one with `bp.Design`."
        )
    if factors is not None and not factors:
        raise InputError("`factors` is empty. Name at least one.")
    if design is None:
        limits.enforce("Factors", len(factors or ()), limits.FACTORS, "Name fewer in `factors`.")
        return factors
    if factors is not None and set(factors) != set(design.factors):
        odd = listing(sorted(set(factors) ^ set(design.factors)))
        raise InputError(f"`factors` and `design` disagree about {odd}. Name the same factors in both.")
    return list(design.factors)


def blank_rows(factors: Sequence[Column]) -> np.ndarray:
    """The rows that are empty in every factor."""
    return np.logical_and.reduce([column.codes < 0 for column in factors])


def assemble(layout: Layout, columns: Columns, design: Design | None, log: Log) -> Conjoint:
    """The study, with its design settled and its warnings raised."""
    if both := {c.name for c in columns.factors} & {c.name for c in columns.covariates}:
        raise InputError(f"{listing(both)} is both a factor and a covariate. Choose one.")
    checked_numeric(columns.numeric, [column.name for column in columns.factors])
    layout = with_status_quo(layout, columns.factors, log)
    factors = [
        without_gaps(column, layout, design, columns.numeric.get(column.name), log)
        for column in columns.factors
    ]
    layout = with_whole_profiles(layout, factors, log)
    if not columns.sides_known:
        layout = _without_copied_rows(layout, factors, log)
    weights = None
    if columns.weights is not None:
        layout, weights = _weighted(layout, columns.weights, log)
    respondent = layout.respondent.used()
    if not respondent.name:
        log.note("Without `respondent`, each task counts as a respondent of its own.")
    _note_comparisons(layout, log)

    factors = [column.take(layout.rows).blanked(~layout.real).used() for column in factors]
    design, codes, exact = _settled(factors, columns.numeric, layout, design, log)

    covariates = {}
    categories = {}
    for column in columns.covariates:
        covariates[column.name], labels = _as_covariate(_per_task(column, layout, log), log)
        if labels is not None:
            categories[column.name] = labels
    kind = layout.kind
    source, answers, available = _as_tasks(layout)
    outcome = kind.from_profiles(answers)
    shown = codes.max(axis=1) >= 0
    tasks = Tasks(
        design,
        codes.clip(0)[source],
        layout.is_none[source],
        {name: values[source] for name, values in covariates.items()},
        categories,
        respondent.codes[source],
        len(respondent.labels),
        _declared_kind=kind,
        _available=None if available.all() else available,
        _shown=None if shown.all() else shown[source],
        _exact=None if exact is None else exact[source],
    )
    _check_answers(
        layout, np.dstack([column.codes for column in factors]) if exact is not None else codes, log
    )
    log.counts |= {"tasks": tasks.size, "respondents": tasks.n_respondents}
    log.raise_warnings()
    task_ids = layout.task.labels[layout.task.codes[source]]
    if weights is not None and kind.is_ranking:
        weights = weights[source] / weights[source].mean()
    return Conjoint(
        tasks, outcome, respondent.labels, task_ids, weights, columns.names, log.record(), log.counts
    )


def _as_tasks(layout: Layout) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each of the study's tasks: its task in the layout, its profiles' outcomes, and those available."""
    if layout.coding == "rank":
        return explode(layout.outcome, layout.available)
    return np.arange(len(layout.rows)), layout.outcome, layout.available


def _settled(
    columns: Sequence[Column], numeric: Given, layout: Layout, design: Design | None, log: Log
) -> tuple[Design, np.ndarray, np.ndarray | None]:
    """The design, and the ``[task, alternative, factor]`` levels, with -1 where there is none.

    Last come the numeric factors' exact values, if any lies between levels.
    """
    if design is None:
        refuse_hiding_codes(columns)
    numbers = {c.name: as_numeric(c, numeric[c.name], design, log) for c in columns if c.name in numeric}
    factors = [numbers[c.name].column if c.name in numbers else _as_factor(c, design, log) for c in columns]
    for column in (c for c in columns if c.name in numbers):
        factor = numbers[column.name]
        if factor.is_grouped:  # otherwise a stray code shows as a rare level
            refuse_codes(column, factor.exact[column.codes >= 0])
        warn_of_one_level(factor.column, log)
    given = design is not None
    design = with_numeric(design or Design({column.name: column.labels for column in factors}), numbers, log)
    exact = None
    if any(factor.is_grouped for factor in numbers.values()):
        exact = np.stack([factor.exact for factor in numbers.values()], axis=-1)
    codes = np.stack([column.codes for column in factors], axis=-1)
    if given:
        _require_possible(design, codes, layout)
    evidence = Evidence([column.codes for column in factors], design.sizes, layout.respondent.used().codes)
    return settle(design, evidence, log, given=given), codes, exact


def _without_copied_rows(layout: Layout, factors: Sequence[Column], log: Log) -> Layout:
    """Drop the odd task that is larger than the rest because it has a profile twice."""
    sizes = layout.available.sum(axis=1)
    usual = np.bincount(sizes).argmax()
    larger = sizes > usual
    if (sizes != usual).mean() < RARE:
        for task in np.flatnonzero(larger):
            rows = layout.rows[task, layout.available[task]]
            larger[task] = row_keys([column.codes[rows] for column in factors]).max() < len(rows) - 1
        layout = layout.drop(larger, "extra_profile", f"more than {usual} profiles", log, IDS)
    return layout


def _note_comparisons(layout: Layout, log: Log) -> None:
    """Record rankings, ties and tasks of unequal size."""
    if layout.coding == "rank":
        log.counts["rankings"] = len(layout.rows)
        log.note("Each ranking is read as a series of choices, from the best down, among the profiles left.")
    elif layout.kind.is_pair and (ties := int((layout.outcome[:, 0] == HALF).sum())):
        log.counts["ties"] = ties
        log.note(f"Kept {counted(ties, 'tie')}, each as half a win for both profiles.")
    sizes = layout.available.sum(axis=1)
    usual = np.bincount(sizes).argmax()
    odd = sizes != usual
    if odd.mean() >= RARE:
        log.note(f"Tasks differ in size. A policy's value is for the commonest: {usual} alternatives.")
    elif odd.any():
        example = f", such as {layout.name(int(odd.argmax()))}"
        log.warn(
            "odd_task_size",
            f"Nearly all tasks have {usual} alternatives. Kept {counted(int(odd.sum()), 'task')} with "
            f"another number{example}. Check that no row was lost or added.",
            example,
        )


def _check_answers(layout: Layout, codes: np.ndarray, log: Log) -> None:
    """Warn of answers that look like an accident of the table."""
    answers = layout.outcome
    if len(answers) >= MANY_TASKS and (answers == answers[0]).all():
        log.warn(
            "constant_outcome",
            "Every task has the same outcome. Check that `outcome` names the right column, and if the rows "
            "are sorted by it, give their true sides with `profile`.",
        )
    if not layout.kind.compares or not layout.task.name:  # otherwise the ids would have shown a copy
        patterns = row_keys([np.unique(side, return_inverse=True)[1] for side in answers.T])
        warn_of_copies(codes, patterns, layout.respondent.codes, log)


def _per_task(column: Column, layout: Layout, log: Log | None) -> Column:
    """A column that describes tasks or respondents. It is enough that one row of a task has the value."""
    column = column.take(layout.rows).used()
    column = column.merged(log) if log is not None and column.label_numbers() is None else column
    value = column.codes.max(axis=1)
    clash = ((column.codes != value[:, None]) & (column.codes >= 0)).any(axis=1)
    if clash.any():
        task = int(clash.argmax())
        raise InputError(
            f"{column.name!r} differs between the profiles of {layout.name(task)}: "
            f"{listing(column.label((task, j)) for j in np.flatnonzero(layout.available[task]))}. A "
            "covariate or weight must have one value for each task. Put what describes a profile in "
            "`factors`."
        )
    return replace(column, codes=value)


def _weighted(layout: Layout, column: Column, log: Log) -> tuple[Layout, np.ndarray]:
    weights = _per_task(column, layout, None).numbers("Give each respondent a weight of 0 or more.")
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


def _as_factor(column: Column, design: Design | None, log: Log) -> Column:
    column = column.used()
    if design is None:
        column = column.merged(log).sorted()
        warn_of_levels(column, log)
        return column
    levels = design.levels[column.name]
    index = []
    column = column.sorted()
    for label, names in zip(column.labels, column.aliases(), strict=True):
        found = next(filter(None, (find(name, levels) for name in names)), [])
        if len(found) != 1:
            error = unknown(f"level of {column.name!r} in the data", label, levels)
            raise InputError(f"{error} Add it to `design`, or correct the data.")
        index += found
        if label != levels[found[0]]:
            log.note(f"In {column.name!r}, read {label!r} as the design's {levels[found[0]]!r}.")
    for level in sorted({level for level in index if index.count(level) > 1}):
        spellings = listing(sorted(x for x, i in zip(column.labels, index, strict=True) if i == level))
        log.warn(
            "merged_levels",
            f"In {column.name!r}, merged {spellings} into {levels[level]!r}: they spell the same level.",
        )
    return Column(column.name, column.spread(index, np.int32(-1)), np.array(levels, dtype=object))


def _require_possible(design: Design, codes: np.ndarray, layout: Layout) -> None:
    for block in space_of(design).blocks:
        possible = np.zeros([design.sizes[f] for f in block.factors], dtype=bool)
        possible[tuple(block.cells.T)] = space_of(design).cell_probabilities[block.span] > 0
        for axis in range(possible.ndim):  # the code -1, of a hidden factor, then stands for any level
            possible = np.concatenate([possible, possible.any(axis, keepdims=True)], axis)
        bad = ~possible[tuple(codes[..., f] for f in block.factors)]
        if bad.any():
            task, side = np.argwhere(bad)[0]
            names = [
                (design.factors[f], codes[task, side, f]) for f in block.factors if codes[task, side, f] >= 0
            ]
            shown = " with ".join(f"{name!r} = {design.levels[name][level]!r}" for name, level in names)
            raise InputError(
                f"The data contradict `design`: {layout.name(task)} shows {shown}, which it forbids or gives "
                f"probability 0 ({counted(int(bad.sum()), 'such profile')}). Correct the design or the data."
            )


def _as_covariate(column: Column, log: Log) -> tuple[np.ndarray, tuple[str, ...] | None]:
    """Floats, or indices and their categories."""
    column = column.used()
    padded = any(len(label) > 1 and label[0] == "0" and label[1].isdigit() for label in column.labels)
    numbers = None if column.ordered or padded else column.label_numbers()
    if numbers is not None and not np.isnan(numbers).all():
        values = column.answered(log).numbers("")
        if missing := int(np.isnan(values).sum()):
            log.note(f"The covariate {column.name!r} is missing, as NaN, in {counted(missing, 'task')}.")
        refuse_codes(column, values)
        return values, None
    column = column.sorted()
    labels = tuple(column.labels)
    codes = column.codes
    if missing := int((codes < 0).sum()):
        labels = tuple(dict.fromkeys([*labels, MISSING]))
        codes = np.where(codes < 0, labels.index(MISSING), codes).astype(np.int32)
        log.note(f"The covariate {column.name!r} has the category {MISSING!r} in {counted(missing, 'task')}.")
    words = [label for label in column.labels if not label.replace(".", "").isdigit()]
    if 0 < 4 * len(words) < len(labels) and not column.ordered:
        log.warn(
            "covariate_not_numeric",
            f"The covariate {column.name!r} is read as categories, not numbers, because it holds "
            f"{listing(words, 3)}. To have it numeric, list those in `missing`.",
        )
    return codes, labels
