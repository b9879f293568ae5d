"""Status quos: an alternative that never changes, and one whose levels differ between respondents."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.special import bdtrc, ndtri

from bayespolicy._errors import InputError, listing
from bayespolicy.data.design import Design
from bayespolicy.data.labels import find, meaning, natural_order
from bayespolicy.data.log import FILLED_IN, NONE_LEVELS, Log, counted
from bayespolicy.data.products import exact_values
from bayespolicy.data.tasks import STATUS_QUO
from bayespolicy.readers.column import Column
from bayespolicy.readers.inferring.evidence import ALPHA, associated
from bayespolicy.readers.inferring.labels import as_levels, is_everywhere
from bayespolicy.readers.inferring.repetition import profile_keys, steadiness
from bayespolicy.readers.layout import Layout
from bayespolicy.readers.numeric import are_numbers, as_numeric
from bayespolicy.readers.request import Request
from bayespolicy.readers.thresholds import (
    DECISIVE,
    FEW_TASKS,
    HANDFUL,
    MOST,
    MOST_SEARCHED,
    NEARLY_ALL,
    SOME,
    SPARSE,
)

_NOT_OFFERED = (
    "Nobody chose it: if it was not on offer, say so with `available`, or list its codes in `missing`."
)
_RANDOMISED = "If it is a randomised profile, list its levels in `design`."


def with_status_quo(layout: Layout, factors: Sequence[Column], design: Design | None, log: Log) -> Layout:
    """The layout with a fixed alternative as a "none" option. As a profile, it distorts effects."""
    factors = [layout.of_profiles(column).used() for column in factors]
    if any(map(is_everywhere, factors)):  # which gives each alternative its constant already
        return layout
    for mask in fixed_alternatives(factors, layout.real):
        labels = [column.label(tuple(np.argwhere(mask)[0])) for column in factors]
        if all(((column.codes == column.codes[mask].max()) & ~mask).any() for column in factors):
            # Chance may have drawn it again beside itself, so its usual place decides.
            mask = mask & (np.arange(mask.shape[1]) == (mask * mask.sum(axis=0)).argmax(axis=1)[:, None])
        tasks = mask.any(axis=1)
        in_few = tasks.mean() < NEARLY_ALL
        declared = design and all(
            find(x, design.levels[c.name]) for c, x in zip(factors, labels, strict=True) if x
        )
        if in_few and declared:  # the user has said that it is a profile
            continue
        found = f"In {counted(int(tasks.sum()), 'task')}, one alternative is always {listing(labels, 6)}."
        unchosen = layout.coding == "choice" and not layout.outcome[mask].any()
        beside_none = layout.is_none[tasks].any()
        if unchosen and (in_few or beside_none):
            raise InputError(f"{found} {_NOT_OFFERED} If it is an opt-out, mark its rows with `none`.")
        if beside_none:
            raise InputError(
                f"{found} Those tasks have another status quo or opt-out. To give the two one utility, name "
                "both in `none`. To give each its own, name every alternative with `labels`."
            )
        doubt = _NOT_OFFERED if unchosen else _RANDOMISED if in_few else ""
        log.note_or_warn(
            "fixed_alternative",
            f"{found} It was read as a status quo or an opt-out, with a utility of its own, as `none` would "
            f"have it. {doubt}".strip(),
            warn=bool(doubt),
        )
        layout = replace(layout, is_none=layout.is_none | mask)
    sides = zip(*(column.codes.T for column in factors), strict=True)
    steady = np.array([steadiness(side, layout.respondent.codes) for side in sides])
    own = (steady > NEARLY_ALL) & (layout.real.mean(axis=0) > NEARLY_ALL)
    if own.sum() == 1 and (steady < MOST).any() and not layout.is_none.any():
        log.note(
            f"Alternative {own.argmax() + 1} never changes within a respondent, so it is their status quo."
        )
        layout = replace(layout, is_none=layout.real & own)
    return layout


def fixed_alternatives(factors: Sequence[Column], real: np.ndarray) -> list[np.ndarray]:
    """The mask of each. All are ``[task, alternative]``."""
    n_tasks, width = real.shape
    if width == 1 or n_tasks < FEW_TASKS or not real.any():
        return []
    keys = np.where(real, profile_keys([column.codes for column in factors]), -1)
    ordered = np.sort(keys, axis=1)
    tasks = np.bincount(ordered[np.diff(ordered, axis=1, prepend=-1) > 0])
    everywhere = np.flatnonzero(tasks >= NEARLY_ALL * n_tasks)
    if len(everywhere) >= min(np.median(real.sum(axis=1)), len(tasks)):  # all are given the same cards
        return []
    usual = [keys == key for key in everywhere]
    constant = [
        mask for mask in _constant_profiles(factors, real) if not any((mask & x).any() for x in usual)
    ]
    return [mask for mask in [*usual, *constant] if _beyond_chance(mask, factors, real)]


def _constant_profiles(factors: Sequence[Column], real: np.ndarray) -> Iterable[np.ndarray]:
    """The masks of the profiles that have one label in all factors, and are alone in having it in some."""
    if len(factors) == 1 or any(len(column.labels) > MOST_SEARCHED for column in factors):
        return
    spellings = [[str(meaning(label)) for label in column.labels] for column in factors]
    for constant in sorted(set.intersection(*map(set, spellings))):
        has = [c.spread(np.equal(own, constant), False) for c, own in zip(factors, spellings, strict=True)]
        mask = np.logical_and.reduce([x | (c.codes < 0) for x, c in zip(has, factors, strict=True)]) & real
        alone = any(x.any() and not (x & ~mask).any() for x in has)
        mostly = mask.any(axis=1).mean() >= NEARLY_ALL
        if mask.sum() >= HANDFUL and (mostly or (alone and mask.sum(axis=1).max() == 1)):
            yield mask


def _beyond_chance(mask: np.ndarray, factors: Sequence[Column], real: np.ndarray) -> bool:
    """Whether more tasks hold a profile than would if every alternative were drawn on its own."""
    holding = int(mask.any(axis=1).sum())

    def unlikely(probability: float) -> bool:
        in_task = 1 - (1 - probability) ** real.sum(axis=1).mean()
        return bool(bdtrc(holding - 1, len(mask), in_task) < DECISIVE)

    by_levels = math.prod(np.isin(c.codes[real], (c.codes[mask].max(), -1)).mean() for c in factors)
    # Among few profiles, one may be common only because its levels go together.
    return unlikely(by_levels) and (by_levels < SOME or unlikely(mask.sum() / real.sum()))


def with_own_status_quo(
    layout: Layout, factors: Sequence[Column], label: str | None, applies: np.ndarray, request: Request
) -> tuple[Layout, list[Column]]:
    """The layout, and the table's factors of which the "none" rows keep their levels.

    Some software fills those rows with levels that nobody saw. So they count only if each respondent keeps
    theirs from task to task, if the answers depend on them, or if the profiles pivot on them.
    """
    marked = _none_rows(layout)
    for places in (marked & (marked.cumsum(axis=1) == n) for n in (1, 2)):
        held = [as_levels(c.take(layout.rows[places]), request) for c in factors if places.any()]
        varying = [column for column in held if np.count_nonzero(column.counts()) > 1]
        answers = np.unique(layout.outcome[places], return_inverse=True)[1]
        respondent = layout.respondent.codes[places.any(axis=1)]
        if varying and (
            steadiness([column.codes for column in varying], respondent) > NEARLY_ALL
            or any(associated(answers, column.codes, DECISIVE) for column in varying)
            or (any(_is_pivot(c, layout, places) for c in factors) and not _is_copy(factors, layout, places))
        ):
            break
        if unused := [c.name for c in varying if STATUS_QUO.format(c.name) not in request.covariates]:
            request.log.note(
                f'The "none" rows hold levels of {listing(unused)}, which are left out, as no answer clearly '
                f"depends on them. To keep them, give covariates such as {STATUS_QUO.format(unused[0])!r}."
            )
    else:
        _count_fixed_levels(layout, factors, marked, request)
        return layout, []
    if (marked.sum(axis=1) > 1).any():
        raise InputError(
            "`none` marks two options in a task, and one has levels of its own. Mark only the opt-out, and "
            "name the other alternatives with `labels`."
        )
    kept = []
    gaps = np.zeros(len(marked), dtype=bool)
    needed = applies[layout.rows] | ~_has_drawn_label(layout, factors, label)[..., None]
    for f, column in enumerate(factors):
        own, others = column.take(layout.rows[marked]).used(), layout.of_profiles(column)
        # A level that only the status quo has, and always, is part of its constant.
        known = (
            are_numbers(own.labels)
            if column.name in request.numeric
            else all(find(x, others.used().labels) for x in own.labels)
        )
        if len(own.labels) > 1 or (len(own.labels) and known):
            kept.append(column)
            empty = marked & needed[..., f] & (column.codes[layout.rows] < 0)
            gaps |= empty.any(axis=1) & (others.codes >= 0).any(axis=1)
    remedy = "Fill them in, or leave `none` out and name the alternatives with `labels`."
    if gaps.mean() >= SPARSE:
        raise InputError(
            f"The status quo has levels of its own, but {gaps.mean():.0%} of its rows lack some. {remedy}"
        )
    request.log.note(
        f"The status quo keeps its own levels of {listing(c.name for c in kept)}, beside its constant."
    )
    return layout.drop(gaps, "missing_level", "an empty cell in the status quo", request.log), kept


def _is_pivot(column: Column, layout: Layout, places: np.ndarray) -> bool:
    """Whether the profiles' levels rise with those in some `places`."""
    codes = column.codes[layout.rows]
    rank = pd.DataFrame(np.argsort(natural_order(column.labels))[codes] if len(column.labels) else codes)
    own, others = (rank.where(mask & (codes >= 0)) for mask in (places, layout.real))
    pairs = pd.DataFrame({"own": own.max(axis=1), "others": others.mean(axis=1)})
    correlation = pairs.corr().iloc[0, 1]
    distinct = len(np.unique(codes[places.any(axis=1)], axis=0))  # copies of a task are no new evidence
    return bool(correlation > MOST and correlation * distinct**0.5 > -ndtri(ALPHA))


def _is_copy(factors: Sequence[Column], layout: Layout, places: np.ndarray) -> bool:
    """Whether the levels in some `places` nearly always repeat those of a profile of their task."""
    codes = np.stack([column.codes[layout.rows] for column in factors], axis=-1)
    tasks = places.any(axis=1)
    own = codes[places][:, None]
    same = ((codes[tasks] == own) | (own < 0)).all(axis=-1) & layout.real[tasks]
    return bool(same.any(axis=1).mean() >= NEARLY_ALL)


def _has_drawn_label(layout: Layout, factors: Sequence[Column], label: str | None) -> np.ndarray:
    """``[task, alternative]``: whether it has a label that profiles have."""
    for column in (column for column in factors if column.name == label):
        codes = column.merged(None).codes[layout.rows]
        return np.isin(codes, codes[layout.real])
    return np.zeros(layout.rows.shape, dtype=bool)


def _count_fixed_levels(
    layout: Layout, factors: Sequence[Column], marked: np.ndarray, request: Request
) -> None:
    """Record the levels that all "none" rows share. They are in its constant, which fits no other study's."""
    held = (as_levels(column.take(layout.rows[marked]), request) for column in factors if marked.any())
    for column in (column for column in held if len(column.labels) == 1):
        request.log.counts[f"{NONE_LEVELS}{column.name} = {column.labels[0]}"] = int(marked.any(axis=1).sum())


def with_status_quo_levels(column: Column, own: Sequence[Column], layout: Layout, request: Request) -> Column:
    """A factor by ``[task, alternative]``. A status quo's categories are levels, drawn or not."""
    if column in own and column.name not in request.numeric:
        layout = replace(layout, is_none=layout.is_none & ~_none_rows(layout))
    return layout.of_profiles(column).used()


def held_covariates(
    own: Sequence[Column], design: Design, codes: np.ndarray, layout: Layout, request: Request
) -> tuple[dict[str, np.ndarray], dict[str, tuple[str, ...]]]:
    """The status quo's levels as covariates, and the categories of those that are not numbers."""
    covariates = {}
    categories = {}
    for column in own:
        name = STATUS_QUO.format(column.name)
        held = column.take(layout.rows).blanked(~_none_rows(layout))
        values = codes[..., design.factor_index(column.name)]
        if column.name in design.numeric:
            values = as_numeric(held, request.numeric[column.name], design, Log()).exact
        else:
            categories[name] = design.levels[column.name]
        # A task that does not show it takes its respondent's, or else the commonest, which is recorded.
        found = pd.DataFrame(values).where(held.codes >= 0).max(axis=1)
        found = found.fillna(found.groupby(layout.respondent.codes).transform("first"))
        if found.isna().any() and name not in request.covariates:
            request.log.counts[FILLED_IN + name] = len(np.unique(layout.respondent.codes[found.isna()]))
        covariates[name] = found.fillna(found.mode()[0]).to_numpy(values.dtype)
    return covariates, categories


def stated_status_quo(
    column: Column, factor: str, design: Design
) -> tuple[np.ndarray, tuple[str, ...] | None]:
    """A covariate that is named for the status quo's level of a factor, coded as that factor is."""
    column = column.used()
    if (column.codes < 0).any():
        raise InputError(f"{column.name!r} is empty for some respondents. Fill it in, or leave those out.")
    if factor in design.numeric:
        return exact_values(design, factor, column.labels.tolist())[column.codes], None
    return column.under(design.levels[factor], "value", "design").codes, design.levels[factor]


def _none_rows(layout: Layout) -> np.ndarray:
    """``[task, alternative]``: the "none" options that have a row of their own."""
    later = layout.available.cumsum(axis=1) > 1  # an empty first place has a copy of the next one's row
    copied = (layout.rows == layout.rows[:, :1]) & later
    return layout.is_none & layout.available & ~copied
