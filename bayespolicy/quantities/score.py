"""Scoring real profiles under a result's policies."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayespolicy._errors import InputError, listing, require_positive, unknown
from bayespolicy.data.design import Design, space_of
from bayespolicy.data.labels import find, natural_order
from bayespolicy.data.log import Log
from bayespolicy.quantities.policies.result import Result
from bayespolicy.readers.table import Source, Table, open_table
from bayespolicy.results.comparison import require_result
from bayespolicy.results.estimate_table import EstimateTable, reported, summary_of

_EPSILON = 0.01  # times the probability of a profile under an even policy


class _Score(NamedTuple):
    """One quantity, for every profile."""

    values: np.ndarray  # [1 + draw, profile]: at the estimate, and then in each draw
    gradient: np.ndarray  # [profile, policy, cell], at the estimate


def score(
    result: Result,
    profiles: Source,
    *,
    epsilon: float | None = None,
    by: str | None = None,
    prob: float = 0.95,
) -> EstimateTable:
    """How likely each policy is to field some real profiles, and how far the two sides differ on them.

    The strategic divergence of a profile is ``|log((P₁ + ε) / (P₂ + ε))|``. It is given when the result has
    two policies. Factors on which `allow` sets the players apart, such as party, are left out of it, with a
    warning; they stay in the log probabilities, where the other side's profiles get minus infinity.

    Parameters
    ----------
    result
        From `minimax` or `optimize`.
    profiles
        A DataFrame or a file, with a row for each profile and a column for each factor. A cell may list
        several levels, as ``a|b``, or be empty, and a column may be missing: the profile's probability is
        then averaged uniformly over those levels. Rows are named by a text index, else by the
        first other column whose values all differ.
    epsilon
        By default, a hundredth of one over the number of profiles.
    by
        A column of `profiles`: give the mean of each of its groups instead.
    prob
        The probability of the intervals.

    Returns
    -------
    DataFrame
        Indexed by ``(profile, quantity)``, in the columns of `Result.summary`. ``attrs`` holds ``epsilon``
        and the factors ``left_out`` of the divergence.

    Examples
    --------
    >>> import pandas as pd
    >>> import bayespolicy as bp
    >>> result = bp.optimize(bp.fit(bp.datasets.candidates(), draws=200))
    >>> profile = result.sample(1).assign(name="First")
    >>> bp.score(result, profile).index[0]
    ('First', 'log probability')
    """
    require_result(result)
    design = result._cell_design
    log = Log()
    table = open_table(
        _as_text(profiles) if isinstance(profiles, pd.DataFrame) else profiles, design.factors, log
    )
    listed = _listed_levels(table, design, log)
    cells = result._cells
    estimate = result._policies
    policies = np.vstack([cells.value, cells.draws]).reshape(-1, *estimate.shape)
    names = [f"log probability: {part}" for part in result._parts] or ["log probability"]
    scores = dict(zip(names, _log_probabilities(design, listed, policies, ()), strict=True))
    facts: dict[str, Any] = {}
    if len(estimate) == 2:
        allowed = result.tree["constant_data"]["reference"].to_numpy() > 0
        apart = list(dict.fromkeys(design.labels[i][0] for i in np.flatnonzero(allowed[0] != allowed[1])))
        if apart:
            log.warn(
                "divergence_leaves_out",
                f"The divergence leaves out {listing(apart)}, on which the players differ by construction.",
            )
        epsilon = (
            _EPSILON / _n_profiles(design, apart) if epsilon is None else require_positive("epsilon", epsilon)
        )
        first, second = _log_probabilities(design, listed, policies, apart)
        scores["divergence"] = _divergence(first, second, epsilon)
        facts |= {"epsilon": epsilon, "left_out": apart}
    elif epsilon is not None:
        raise InputError(
            "`epsilon` belongs to the divergence between two policies, as in a game. Leave it out."
        )

    rows, members = _rows(table, design, by)
    values = np.stack(
        [s.values[:, member].mean(axis=1) for member in members for s in scores.values()], axis=1
    )
    gradients = np.stack(
        [s.gradient[member].mean(axis=0).ravel() for member in members for s in scores.values()]
    )
    found = cells.through(gradients, values[0], values[1:]).without_delta(~np.isfinite(values[0]))
    index = pd.MultiIndex.from_product(
        [rows, list(scores)], names=["profile" if by is None else by, "quantity"]
    )
    summary = summary_of(found, index, prob)
    distances = index.get_level_values("quantity") == "divergence"
    summary.loc[distances, "delta_low"] = summary.loc[distances, "delta_low"].clip(lower=0)
    log.raise_warnings()
    return reported(summary, found, "score", prob, **facts)


def _as_text(frame: pd.DataFrame) -> pd.DataFrame:
    """A DataFrame as a file would hold it: lists joined, and names or numbers from the index in a column."""
    text = frame.astype(object).map(
        lambda x: "|".join(map(str, x)) if isinstance(x, list | tuple | set) else x
    )
    index = [" | ".join(map(str, key)) if isinstance(key, tuple) else str(key) for key in frame.index]
    place = len(text.columns) if pd.api.types.is_integer_dtype(frame.index) else 0
    name = frame.index.name
    text.insert(place, "(index)" if name is None or name in text else name, index, allow_duplicates=True)
    return text


def _listed_levels(table: Table, design: Design, log: Log) -> list[np.ndarray]:
    """For each factor, ``[profile, level]``: the levels that a profile may have."""
    absent = [factor for factor in design.factors if factor not in table]
    if len(absent) == len(design.factors) or not table.size:
        raise InputError(
            f"`profiles` needs at least one row, and a column for some of {listing(design.factors)}."
        )
    if absent:
        log.warn(
            "factor_absent",
            f"`profiles` has no column for {listing(absent)}, so scores average over all their levels.",
        )
    listed = []
    for factor, labels in design.levels.items():
        if factor in absent:
            listed.append(np.ones((table.size, len(labels)), dtype=bool))
            continue
        column = table[factor].used()
        options = np.zeros((len(column.labels) + 1, len(labels)), dtype=bool)
        options[-1] = True  # an empty cell has the code -1
        for option, text in zip(options, column.labels, strict=False):
            for name in [text] if find(text, labels) else text.split("|"):
                found = find(name.strip(), labels) or [space_of(design).level_index(factor, name.strip())]
                if len(found) != 1:
                    raise unknown(f"level of {factor!r}", name.strip(), labels)
                option[found] = True
        listed.append(options[column.codes])
    return listed


def _log_probabilities(
    design: Design, listed: Sequence[np.ndarray], policies: np.ndarray, left_out: Sequence[str]
) -> list[_Score]:
    """Under each of the ``[1 + draw, policy, cell]`` policies, with the factors `left_out` summed over."""
    count = len(listed[0])
    values = np.zeros((*policies.shape[:2], count))
    gradient = np.zeros((count, *policies.shape[1:]))
    slots = _slots(design, listed)
    for block in space_of(design).blocks:
        kept = [i for i, f in enumerate(block.factors) if design.factors[f] not in left_out]
        if not kept:
            continue
        fits = np.all([slots[block.factors[i]][:, block.cells[:, i]] for i in kept], axis=0)
        if not fits.any(axis=1).all():
            raise InputError(
                f"Row {int(fits.any(axis=1).argmin()) + 1} of `profiles` combines levels of "
                f"{listing(design.factors[f] for f in block.factors)} that the design forbids, so no policy "
                "can field it. Choose the nearest allowed levels, or leave the row out."
            )
        distinct = np.unique(block.cells[:, kept], axis=0, return_index=True)[1]
        weights = fits / fits[:, distinct].sum(axis=1, keepdims=True)
        chance = policies[..., block.span] @ weights.T
        with np.errstate(divide="ignore"):
            values += np.log(chance)
        # A block sums to 1, so a constant in the weights moves nothing.
        moving = (weights - weights.min(axis=1, keepdims=True))[:, None]
        gradient[..., block.span] = moving / np.where(chance[0] > 0, chance[0], np.inf).T[..., None]
    own = np.eye(policies.shape[1])[..., None]
    return [_Score(values[:, i], gradient * own[i]) for i in range(policies.shape[1])]


def _slots(design: Design, listed: Sequence[np.ndarray]) -> list[np.ndarray]:
    """`listed`, with a last column for not applying. The label says which of the two an empty cell means."""
    space = space_of(design)
    labels = np.ones((len(listed[0]), 1), dtype=bool) if space.label is None else listed[space.label]
    slots = []
    for levels, applies in zip(listed, space.applies.T, strict=True):
        empty = levels.all(axis=1)
        held = labels @ applies | ~empty
        slots.append(np.column_stack([levels & held[:, None], empty & (labels @ ~applies)]))
    return slots


def _divergence(first: _Score, second: _Score, epsilon: float) -> _Score:
    with np.errstate(invalid="ignore"):  # a draw that failed stays NaN
        padded = [np.logaddexp(side.values, np.log(epsilon)) for side in (first, second)]
    gradients = [
        side.gradient * np.exp(side.values[0] - logs[0])[:, None, None]
        for side, logs in zip((first, second), padded, strict=True)
    ]
    ratio = padded[0] - padded[1]
    return _Score(np.abs(ratio), np.where(ratio[0] < 0, -1, 1)[:, None, None] * (gradients[0] - gradients[1]))


def _n_profiles(design: Design, left_out: Sequence[str]) -> float:
    kept = [[design.factors[f] not in left_out for f in block.factors] for block in space_of(design).blocks]
    sizes = [
        len({tuple(cell) for cell in b.cells[:, k]})
        for b, k in zip(space_of(design).blocks, kept, strict=True)
    ]
    return float(np.prod(sizes, dtype=float))


def _rows(table: Table, design: Design, by: str | None) -> tuple[list[str], list[np.ndarray]]:
    """The name of each row of the answer, and the profiles that it averages."""
    if by is not None:
        column = table[by].used()
        if (column.codes < 0).any():
            raise InputError(
                f"{by!r} is empty in row {int(column.codes.argmin()) + 1} of `profiles`. Fill it in."
            )
        order = natural_order(column.labels)
        return list(column.labels[order]), [np.flatnonzero(column.codes == code) for code in order]
    factors = {table.position(factor) for factor in design.factors if factor in table}
    others = (table.at(i) for i in range(len(table.names)) if i not in factors)
    naming = next((c for c in others if len(set(c.codes) - {-1}) == table.size), None)
    names = (
        [str(row + 1) for row in range(table.size)] if naming is None else list(naming.labels[naming.codes])
    )
    return names, list(np.arange(table.size)[:, None])
