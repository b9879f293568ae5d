"""The regression behind every effect: a coefficient for each cell, or allowed combination, of each block.

A block with too few profiles for its cells, as tiers have, gets a coefficient for each level instead. Its
cells' residuals are then added back by inverse probability weighting, so that interactions inside the block
bias nothing. For cell ``k`` with design probability ``p_k``, weights ``w`` and residuals ``e``::

    coefficient_k = Σ (its levels' coefficients) + Σ_{i in k} w_i e_i / (p_k Σ_i w_i)

That needs independent draws. In any other design, the levels' coefficients stand alone.
"""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from bayespolicy.data import limits
from bayespolicy.data.blocks import Block
from bayespolicy.data.design import Design, space_of
from bayespolicy.effects.clustered import Estimates, LeastSquares
from bayespolicy.effects.profiles import ProfileRows, indicators
from bayespolicy.effects.rivals import independent_profiles, standardised

_ROUNDING = 1e-12
_MANY_CELLS = 30
_LEAST_PER_CELL = 10  # with fewer profiles, a coefficient for each of many cells makes the errors too small

Term = tuple[int, int]  # two factors whose levels interact


def cell_indicators(design: Design, profiles: ProfileRows) -> sparse.csr_array:
    """``[profile, cell]``. A block of which some factor is hidden has zeros."""
    space = space_of(design)
    cells = space.cells_of(profiles.levels.clip(0))
    shown = (profiles.levels >= 0) | ~space.applying(profiles.levels.clip(0))
    codes = [
        np.where(shown[:, block.factors].all(axis=1) & (cells[:, b] >= 0), cells[:, b] - block.span.start, -1)
        for b, block in enumerate(space.blocks)
    ]
    return indicators(codes, [len(block.cells) for block in space.blocks])


def regress_on_cells(
    design: Design,
    contrasts: np.ndarray,
    profiles: ProfileRows,
    terms: Sequence[Term] = (),
    interacting: Block | None = None,
    add_residuals: bool = True,
    by_label: np.ndarray | None = None,
) -> Estimates:
    """Contrasts of the coefficients of the cells, then of the terms' combinations, then of the intercept.

    Columns that `contrasts` lacks count 0. The contrasts need the interactions inside `interacting`.
    With `by_label`, their ``[contrast, label, cell]`` parts, each label has its own coefficients in the
    blocks that those reach, unless they are thin.
    """
    space = space_of(design)
    cells = cell_indicators(design, profiles)
    counts = cells.sum(axis=0)
    thin = [block for block in space.blocks if _is_thin(design, block, counts[block.span])]
    if not profiles.design_type.independent:
        thin = [block for block in thin if block is not interacting]
    by_label = np.zeros((len(contrasts), *space.assigned.cells.shape)) if by_label is None else by_label
    reached = by_label.any(axis=(0, 1)) @ space.cell_blocks @ space.cell_blocks.T > 0
    own = (space.assigned.cells > 0) & reached
    for block in thin:
        own[:, block.span] = False
    x = _columns(design, profiles, cells, terms, own)
    contrasts = np.pad(contrasts, ((0, 0), (0, x.shape[1] - contrasts.shape[1])))
    contrasts[:, -1 - own.sum() : -1] = by_label[:, own]
    merge = _merging(design, thin, x.shape[1])
    limits.enforce(
        "Coefficients", merge.shape[1], limits.COEFFICIENTS, "Merge levels, or read fewer factors."
    )
    x = x @ merge if thin else x
    if profiles.design_type.dependent_rivals:
        drawn = independent_profiles(design, profiles)
        drawn_x = _columns(design, drawn, cell_indicators(design, drawn), terms, own) @ merge
        centre = drawn.controls.mean(axis=0)
        x, drawn_x = (
            sparse.hstack([some, sparse.csr_array(_rounded(rows.controls - centre))], "csr")
            for some, rows in ((x, profiles), (drawn_x, drawn))
        )
        merge.resize(merge.shape[0], x.shape[1])
        coefficients, identified, finite = standardised(profiles, x, drawn, drawn_x)
        estimates = coefficients.combined(_rounded(contrasts @ merge)).with_clusters(
            profiles, sparse.diags_array(profiles.weight) @ x
        )
        relative = _rounded(_relative(design, contrasts) @ merge)
        estimates.values[identified.inestimable(relative)] = np.nan
        return estimates.without_errors(finite.inestimable(relative))

    merged = _rounded(contrasts @ merge)
    fitted = LeastSquares(profiles, x)
    estimates = fitted.coefficients.combined(merged).with_clusters(profiles, fitted.weighted)
    estimates.values[fitted.inverse.inestimable(merged)] = np.nan
    if thin and add_residuals and profiles.design_type.independent:
        return _with_residuals(design, thin, cells, contrasts, fitted, estimates)
    return estimates


def _columns(
    design: Design, profiles: ProfileRows, cells: sparse.csr_array, terms: Sequence[Term], own: np.ndarray
) -> sparse.csr_array:
    """`own` is a mask of the ``[label, cell]`` that have a column."""
    labels = space_of(design).labels_of(profiles.levels.clip(0))[:, None]
    by_label = [cells[:, mask].multiply(labels == label) for label, mask in enumerate(own) if mask.any()]
    intercept = indicators([np.zeros_like(profiles.side)], [1])
    return sparse.hstack(
        [cells, *(_term(design, profiles, term) for term in terms), *by_label, intercept], "csr"
    )


def _merging(design: Design, thin: Sequence[Block], columns: int) -> sparse.csr_array:
    """``[column, coefficient]``: it turns the cells of `thin` blocks into their levels."""
    parts = []
    for block in space_of(design).blocks:
        if any(block is one for one in thin):
            parts.append(indicators(list(block.cells.T), [design.sizes[f] for f in block.factors]))
        else:
            parts.append(sparse.eye_array(len(block.cells)))
    rest = sparse.eye_array(columns - len(space_of(design).cell_probabilities))
    return sparse.csr_array(sparse.block_diag([*parts, rest]))


def _rounded(contrasts: np.ndarray) -> np.ndarray:
    return np.where(np.abs(contrasts) < _ROUNDING, 0, contrasts)


def _relative(design: Design, contrasts: np.ndarray) -> np.ndarray:
    """Contrasts against the design's mean profile: choices identify only differences of utility."""
    space = space_of(design)
    assigned = space.cell_probabilities
    relative = contrasts.copy()
    cells = relative[:, : len(assigned)]
    cells -= cells @ space.cell_blocks @ space.cell_blocks.T * assigned
    relative[:, -1] = 0
    return relative


def _with_residuals(
    design: Design,
    thin: Sequence[Block],
    cells: sparse.csr_array,
    contrasts: np.ndarray,
    fitted: LeastSquares,
    estimates: Estimates,
) -> Estimates:
    inverse = np.zeros(cells.shape[1])
    totals = cells.T @ fitted.profiles.weight
    for block in thin:
        expected = space_of(design).cell_probabilities[block.span] * totals[block.span].sum()
        np.divide(1, expected, out=inverse[block.span], where=expected > 0)
    weights = contrasts[:, : len(inverse)] * inverse
    estimates = estimates.plus(fitted.residual_sums(cells).combined(weights))
    # Where one side of a comparison was never shown, only the additive coefficients would speak for it.
    counts = cells.sum(axis=0)
    fewest = np.minimum(
        *(np.where(side.any(axis=1), side @ counts, np.inf) for side in (weights > 0, weights < 0))
    )
    estimates.values[fewest == 0] = np.nan
    return estimates.without_errors(fewest < _LEAST_PER_CELL)


def _is_thin(design: Design, block: Block, counts: np.ndarray) -> bool:
    counts = counts[space_of(design).cell_probabilities[block.span] > 0]
    few = len(counts) > _MANY_CELLS and counts.mean() < _LEAST_PER_CELL
    return len(block.factors) > 1 and bool(few or not counts.all())


def _term(design: Design, profiles: ProfileRows, term: Term) -> sparse.csr_array:
    first, second = profiles.levels[:, term].T
    rows, columns = (design.sizes[f] for f in term)
    return indicators(
        [np.where((first >= 0) & (second >= 0), first * columns + second, -1)], [rows * columns]
    )
