"""Average marginal interaction effects (AMIEs).

With ``m(a, b)`` the mean outcome at levels ``a`` and ``b`` of two factors, and a dot for the design's mean::

    AMIE(a, b) = m(a, b) − m(a, ·) − m(·, b) + m(·, ·)

Against a baseline combination it is ``AMIE(a, b) − AMIE(a₀, b₀)``: the combination's effect less both AMCEs.

References
----------
Egami and Imai (2019). Causal interaction in factorial experiments: application to conjoint analysis. Journal
of the American Statistical Association 114(526), 529-540.
"""

import itertools
from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bayespolicy._errors import InputError, quoted
from bayespolicy.data import limits
from bayespolicy.data.blocks import ABSENT
from bayespolicy.data.conjoint import Conjoint
from bayespolicy.data.design import Design, space_of
from bayespolicy.data.labels import as_labels
from bayespolicy.effects.cells import Term, regress_on_cells
from bayespolicy.effects.clustered import SINGULAR, Estimates
from bayespolicy.effects.marginal import baseline_levels, row_index
from bayespolicy.effects.profiles import ProfileRows
from bayespolicy.effects.tables import EffectsRequest

_VANISHED = 1e-9  # a contrast of which a restriction leaves nothing to compare


def amie(
    data: Conjoint,
    *,
    pairs: Iterable[Sequence[str]] | None = None,
    by: str | None = None,
    versus: object = None,
    baseline: Mapping[str, Any] | None = None,
    weighted: bool = True,
    reliability: bool | float = False,
    prob: float = 0.95,
) -> pd.DataFrame:
    """Average marginal interaction effects: what two levels do together beyond the sum of their own effects.

    Each pair of factors has its own regression: that of `amce`, plus the pair's interaction. Forbidden
    combinations have no row.

    Parameters
    ----------
    data, by, versus, weighted, reliability, prob
        As in `amce`.
    pairs
        Pairs of factors. By default, all.
    baseline
        By default, each factor's interactions average 0 under the design. With ``{factor: label}`` they
        are differences from the baseline combination, as Egami and Imai (2019) define them; a factor
        that is left out then has its first level as baseline.

    Returns
    -------
    DataFrame
        As from `amce`. ``factor`` reads ``"party × taxes"``, and ``level`` reads ``"Red × Cut"``.

    Examples
    --------
    >>> import bayespolicy as bp
    >>> table = bp.amie(bp.datasets.candidates(), pairs=[("experience", "profession")])
    >>> table["estimate"].idxmax()
    ('experience × profession', 'None × Business owner')
    """
    request = EffectsRequest(data, by, versus, weighted, prob, reliability)
    design = data.design
    baselines = None if baseline is None else baseline_levels(design, baseline)
    rows = []
    estimators = []
    for f, g in _checked_pairs(design, pairs):
        first, second = design.factors[f], design.factors[g]
        terms, combinations, contrasts = _interaction(design, f, g)
        if baselines is not None:
            if (baselines[f], baselines[g]) not in combinations:
                raise InputError(
                    f"The baselines of {first!r} and {second!r} never occur together. Choose others."
                )
            contrasts = contrasts - contrasts[combinations.index((baselines[f], baselines[g]))]
        names = [f"{design.levels[first][a]} × {design.levels[second][b]}" for a, b in combinations]
        rows += [(f"{first} × {second}", name) for name in names]
        estimators.append(partial(_estimate, design, (f, g), terms, combinations, contrasts))
    return request.table(row_index(rows), estimators, "amie")


def _checked_pairs(design: Design, pairs: Any) -> list[tuple[int, ...]]:
    if len(design.factors) < 2:
        raise InputError("An interaction needs two factors, and the study has one. Read it with more.")
    if pairs is None:
        return list(itertools.combinations(range(len(design.factors)), 2))
    given = list(pairs) if isinstance(pairs, Iterable) and not isinstance(pairs, str) else [pairs]
    given = [given] if all(isinstance(name, str) for name in given) else given
    if any(len(as_labels(pair)) != 2 or len(set(as_labels(pair))) != 2 for pair in given):
        raise InputError(
            f"`pairs` must list pairs of different factors, as [(factor, other)], not {quoted(pairs)}."
        )
    return list(dict.fromkeys(tuple(map(design.factor_index, as_labels(pair))) for pair in given))


def _interaction(design: Design, f: int, g: int) -> tuple[list[Term], list[tuple[int, int]], np.ndarray]:
    """The terms to add to the regression, the pair's allowed combinations, and a contrast for each."""
    space = space_of(design)
    one, other = (space.block_of(h) for h in (f, g))
    sizes = design.sizes
    cells = space.cell_probabilities
    limits.enforce(
        f"Combinations of {design.factors[f]!r} and {design.factors[g]!r}",
        sizes[f] * sizes[g],
        limits.CELLS,
        "Merge levels, or leave this pair out of `pairs`.",
    )
    # A factor that is tied to `f` would pass its own interactions off as those of `f`, so it gets terms too.
    tied = ((*space.block_of(h).factors, *[space.label] * (h in space.labels_own)) for h in (f, g))
    terms: list[Any] = [pair for pair in itertools.product(*tied) if pair[0] != pair[1] and pair != (f, g)]
    if one is other:
        # What is left of the block's cells once each factor's own effect is taken out.
        p = cells[one.span] * (one.column(f) != ABSENT) * (one.column(g) != ABSENT)
        levels = space.cell_levels[one.span]
        root = np.sqrt(p)
        residual = np.eye(len(p)) - levels @ np.linalg.pinv(levels * root[:, None], SINGULAR) * root
        key = one.column(f) * sizes[g] + one.column(g)
        keys = np.unique(key[p > 0])
        average = (key == keys[:, None]) * p
        contrasts = np.zeros((len(keys), len(cells)))
        contrasts[:, one.span] = average / average.sum(axis=1, keepdims=True) @ residual
        contrasts[np.abs(contrasts).max(axis=1) < _VANISHED] = np.nan
        return [x for x in terms if x[0] == space.label], [divmod(int(k), sizes[g]) for k in keys], contrasts

    marginals = np.split(space.marginals, design.offsets[1:-1])
    if space.label in (f, g):  # the labels to which the other factor applies
        shares = marginals[space.label] * space.applies[:, [f, g]].all(axis=1)
        marginals[space.label] = shares / shares.sum()
    centred = np.kron(*(np.eye(sizes[h]) - marginals[h] for h in (f, g)))
    keys = np.flatnonzero(np.outer(marginals[f], marginals[g]))
    contrasts = np.pad(centred[keys], ((0, 0), (len(cells), 0)))
    return [(f, g), *terms], [divmod(int(k), sizes[g]) for k in keys], contrasts


def _estimate(
    design: Design,
    pair: Term,
    terms: Sequence[Term],
    combinations: Sequence[tuple[int, int]],
    contrasts: np.ndarray,
    profiles: ProfileRows,
) -> Estimates:
    one, other = map(space_of(design).block_of, pair)
    estimates = regress_on_cells(design, contrasts, profiles, terms, one if one is other else None)
    shown = np.zeros([design.sizes[f] + 1 for f in pair], dtype=bool)  # the last place takes a hidden factor
    shown[tuple(profiles.levels[:, pair].T)] = True
    estimates.values[~shown[tuple(np.transpose(combinations))]] = np.nan
    return estimates
