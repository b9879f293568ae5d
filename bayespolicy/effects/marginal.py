"""Average marginal component effects (AMCEs), marginal means, and contrasts between levels.

For a factor's level ``l``, its baseline ``b``, and the rest ``r`` of the task::

    marginal mean = E[y | l]
    AMCE          = Σ_r p(r) (E[y | l, r] − E[y | b, r])

Under independent draws the AMCE is a coefficient in the regression of ``y`` on all levels. A restricted block
has a coefficient for each allowed combination, and the AMCE averages over the rests that allow both levels.
Where profiles are not independent draws, a marginal mean is the regression's prediction for draws that are.

In a labelled study a profile meets the other labels. A label comes with its own levels, so its effect is a
difference of marginal means. Where labels differ in a factor's levels or their chances, its effect is found
within each label that has both levels, and averaged by those labels' shares.

References
----------
Hainmueller, Hopkins and Yamamoto (2014). Causal inference in conjoint analysis: understanding
multidimensional choices via stated preference experiments. Political Analysis 22(1), 1-30.

Leeper, Hobolt and Tilley (2020). Measuring subgroup preferences in conjoint experiments. Political Analysis
28(2), 207-221.
"""

import math
from collections.abc import Mapping
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from bayespolicy._errors import InputError, listing, quoted, require_choice
from bayespolicy.data.blocks import ABSENT
from bayespolicy.data.conjoint import Conjoint, require_conjoint, tasks_among
from bayespolicy.data.design import Design, space_of
from bayespolicy.effects.cells import cell_indicators, regress_on_cells
from bayespolicy.effects.clustered import Estimates
from bayespolicy.effects.profiles import ProfileRows, indicators
from bayespolicy.effects.reliability import CHANCE
from bayespolicy.effects.tables import EffectsRequest, Estimator

_ROUNDING = 1e-9  # of the sum of a contrast's coefficients, as a share of their sizes


def amce_table(request: EffectsRequest, baseline: Mapping[str, Any] | None) -> pd.DataFrame:
    """Each level's AMCE."""
    design = request.data.design
    units = np.eye(len(design.labels))
    baselines = np.add(design.offsets[:-1], baseline_levels(design, baseline))
    weights = units - units[np.repeat(baselines, design.sizes)]
    return request.table(row_index(design.labels), [_effects(design, weights)], "amce")


def means_table(request: EffectsRequest) -> pd.DataFrame:
    """Each level's marginal mean."""
    design = request.data.design
    return request.table(row_index(design.labels), [partial(_means, design)], "marginal_means", CHANCE)


def contrast(
    data: Conjoint,
    contrasts: Mapping[str, Mapping[str, Mapping[Any, float]]],
    *,
    of: str = "amce",
    by: str | None = None,
    versus: object = None,
    weighted: bool = True,
    reliability: bool | float = False,
    prob: float = 0.95,
) -> pd.DataFrame:
    """Any linear contrast between levels, of one factor or of several.

    Parameters
    ----------
    data, by, versus, weighted, reliability, prob
        As in `amce`.
    contrasts
        ``{name: {factor: {label: coefficient}}}``.
    of
        ``"amce"`` contrasts the levels' effects, over the combinations in which all the levels named can
        occur; each factor's coefficients must then sum to 0. ``"marginal_means"`` combines their means.

    Returns
    -------
    DataFrame
        As from `amce`, indexed by the contrasts' names.

    Examples
    --------
    >>> import bayespolicy as bp
    >>> held_office = {"experience": {"Senator": 0.5, "Governor": 0.5, "None": -1}}
    >>> bp.contrast(bp.datasets.candidates(), {"held office": held_office}).columns.tolist()
    ['estimate', 'se', 'low', 'high']
    """
    request = EffectsRequest(data, by, versus, weighted, prob, reliability)
    require_choice("of", of, ("amce", "marginal_means"))
    design = data.design
    if not isinstance(contrasts, Mapping) or not contrasts:
        raise InputError(
            f"`contrasts` must be {{name: {{factor: {{label: coefficient}}}}}}, not {quoted(contrasts)}."
        )
    weights = np.stack([_coefficients(design, name, spec, of == "amce") for name, spec in contrasts.items()])
    index = pd.Index([str(name) for name in contrasts], name="contrast")
    if of == "marginal_means":
        return request.table(
            index,
            [lambda profiles: _means(design, profiles).combined(weights)],
            "contrast",
            weights.sum(axis=1) * CHANCE,
        )
    return request.table(index, [_effects(design, weights)], "contrast")


def _effects(design: Design, weights: np.ndarray) -> Estimator:
    """``[contrast, level]`` sums of effects. Labels are pooled where the data do not give their own."""
    parts = [[*enumerate(np.split(row, design.offsets[1:-1]))] for row in weights]
    rows = np.array([sum(on_common_support(design, *part) for part in row) for row in parts])
    pooled = partial(regress_on_cells, design, rows)
    differing = space_of(design).labels_own
    apart = np.array([any(f in differing and x.any() for f, x in row) for row in parts])
    if not apart.any():
        return pooled
    by_label = np.array([sum(_within_labels(design, *part) for part in row) for row in parts])
    apart &= np.isfinite(by_label).all(axis=(1, 2))
    by_label[~apart] = 0

    def estimator(profiles: ProfileRows) -> Estimates:
        own = regress_on_cells(design, by_label.sum(axis=1), profiles, by_label=by_label)
        found = apart & np.isfinite(own.values)
        return pooled(profiles).combined(np.diag(1.0 * ~found)).plus(own.combined(np.diag(1.0 * found)))

    return estimator


def _within_labels(design: Design, factor: int, coefficients: np.ndarray) -> np.ndarray:
    """``[label, cell]``: a contrast of a factor's levels in each label that has them, times its share."""
    space = space_of(design)
    if factor == space.label:
        return coefficients[:, None] * space.assigned.cells
    rows = np.array(
        [on_common_support(design, factor, coefficients, None, x) for x in range(len(space.applies))]
    )
    shares = space.assigned.shares * np.isfinite(rows).all(axis=1)
    return np.asarray(np.nan_to_num(rows) * shares[:, None] / (shares.sum() or np.nan))


def max_amce(
    data: Conjoint,
    *,
    allow: Mapping[str, Any] | None = None,
    among: Mapping[str, Any] | None = None,
    weighted: bool = True,
) -> dict[str, dict[str, float]]:
    """The Max-AMCE policy: all of each factor's probability on its level with the largest effect.

    In a restricted block it takes the allowed combination whose effects have the largest sum.

    Parameters
    ----------
    data, weighted
        As in `amce`.
    allow
        ``{factor: [labels]}``: choose among these levels only.
    among
        ``{covariate: label}``: use the effects among these respondents.

    Returns
    -------
    dict
        ``{factor: {label: 1.0}}``, which `evaluate` takes.

    Examples
    --------
    >>> import bayespolicy as bp
    >>> bp.max_amce(bp.datasets.candidates(), among={"voter": "Red"})["party"]
    {'Red': 1.0}
    """
    require_conjoint(data)
    design = data.design
    profiles = ProfileRows.of(data, weighted)
    profiles = profiles.take(tasks_among(data, among)[profiles.task])
    counts = cell_indicators(design, profiles).sum(axis=0)
    space = space_of(design)
    if space.label is not None:
        return _best_of_labels(design, profiles, allow, counts > 0)
    shown = counts @ space.cell_levels > 0
    open_cells = (space.reference(allow) > 0) & (space.cell_levels @ ~shown == 0)
    first = [int(part.argmax()) for part in np.split(shown, design.offsets[1:-1])]
    # Where levels share no support, the block's own coefficients still rank its combinations.
    commonest = np.concatenate(
        [np.full(len(b.cells), b.span.start + counts[b.span].argmax()) for b in space.blocks]
    )
    cells = np.eye(len(counts))
    effects = regress_on_cells(design, effect_rows(design, first), profiles).values
    coefficients = regress_on_cells(design, cells - cells[commonest], profiles, add_residuals=False).values
    best = []
    for block in space.blocks:
        scores = effects[block.cells + np.take(design.offsets, block.factors)].sum(axis=1)
        candidates = open_cells[block.span]
        if np.isnan(scores[candidates]).any():
            scores = coefficients[block.span]
        if not candidates.any() or np.isnan(scores[candidates]).any():
            raise _unranked(space.names(block))
        best.append(block.span.start + np.where(candidates, scores, -np.inf).argmax())
    return _certain(design, np.array(best))


def _best_of_labels(
    design: Design, profiles: ProfileRows, allow: Mapping[str, Any] | None, shown: np.ndarray
) -> dict[str, dict[str, float]]:
    """`max_amce` in a labelled study: of each label's best profile, the one with the highest mean outcome."""
    space = space_of(design)
    same_block = space.cell_blocks @ space.cell_blocks.T
    shares, allowed = space.restricted(allow)
    options = []
    for own, usable in zip(space.assigned.cells[shares > 0], allowed[shares > 0], strict=True):
        rows = np.vstack([own - space.cell_probabilities, np.eye(len(own)) - same_block * own])
        mean, gains = np.split(regress_on_cells(design, rows, profiles, add_residuals=False).values, [1])
        gains = np.where((usable > 0) & shown, gains, -np.inf)
        best = np.array([block.span.start + gains[block.span].argmax() for block in space.blocks])
        if not np.isfinite(total := mean[0] + gains[best].sum()):
            raise _unranked(listing(design.factors))
        options.append((total, best))
    return _certain(design, max(options, key=lambda option: option[0])[1])


def _certain(design: Design, cells: np.ndarray) -> dict[str, dict[str, float]]:
    """The policy of one profile, which is given by its ``[block]`` cells."""
    space = space_of(design)
    profile = zip(design.levels.items(), space.held(space.levels_of(cells)), strict=True)
    return {factor: {labels[i]: 1.0} for (factor, labels), i in profile if i != ABSENT}


def _unranked(factors: str) -> InputError:
    return InputError(
        f"The data cannot rank the levels of {factors}: they were never shown, or never apart from another "
        "factor's. Use more tasks, or fewer factors."
    )


def baseline_levels(design: Design, baseline: Mapping[str, Any] | None) -> list[int]:
    """Each factor's baseline: the one named, or else the first level that the design can assign."""
    if baseline is not None and not isinstance(baseline, Mapping):
        raise InputError(f"`baseline` must be {{factor: label}}, not {quoted(baseline)}.")
    possible = np.split(space_of(design).marginals > 0, design.offsets[1:-1])
    levels = [int(part.argmax()) for part in possible]
    for factor, label in (baseline or {}).items():
        levels[design.factor_index(factor)] = space_of(design).level_index(factor, label)
    return levels


def row_index(rows: Any) -> pd.MultiIndex:
    """An index of ``(factor, level)`` rows."""
    codes, names = zip(*(pd.factorize(pd.Index(column)) for column in zip(*rows, strict=True)), strict=True)
    return pd.MultiIndex(names, codes, names=["factor", "level"])


def effect_rows(
    design: Design, baselines: list[int], distribution: np.ndarray | None = None, label: int | None = None
) -> np.ndarray:
    """``[level, cell]``: each level's effect as a contrast of the cells' coefficients."""
    return np.array(
        [
            on_common_support(design, f, unit - np.eye(size)[baselines[f]], distribution, label)
            for f, size in enumerate(design.sizes)
            for unit in np.eye(size)
        ]
    )


def on_common_support(
    design: Design,
    factor: int,
    coefficients: np.ndarray,
    distribution: np.ndarray | None = None,
    label: int | None = None,
) -> np.ndarray:
    """A contrast of one factor's levels, averaged over the rests of its block with which all can occur.

    The average is uniform, or follows the rest's own chance under a `distribution` over cells. With a
    `label`, only what that label has counts.
    """
    space = space_of(design)
    row = np.zeros(len(space.cell_probabilities))
    if not coefficients.any():
        return row
    if factor == space.label:
        return coefficients @ space.assigned.cells
    block = space.block_of(factor)
    axis = block.factors.index(factor)
    others = block.cells.copy()
    others[:, axis] = 0
    rest = np.unique(others, axis=0, return_inverse=True)[1].ravel()
    assigned = space.cell_probabilities if label is None else space.assigned.cells[label]
    own = np.append(coefficients, 0)[block.cells[:, axis]] * (assigned[block.span] > 0)
    common = np.bincount(rest, own != 0) == np.count_nonzero(coefficients)
    weights = common if distribution is None else common * np.bincount(rest, distribution[block.span])
    row[block.span] = own * weights[rest] / weights.sum() if weights.any() else np.nan
    return row


def mean_rows(design: Design, distribution: np.ndarray) -> np.ndarray:
    """``[level, cell]``: the chances of a level's own block's cells, given the level; NaN if it has none."""
    joint = space_of(design).cell_levels.T * distribution
    totals = joint.sum(axis=1, keepdims=True)
    return joint / np.where(totals > 0, totals, np.nan)


def _means(design: Design, profiles: ProfileRows) -> Estimates:
    if not profiles.design_type.independent:
        return regress_on_cells(design, _predictions(design, profiles), profiles)
    x = indicators(list(profiles.levels.T), design.sizes)
    totals = x.T @ profiles.weight
    inverse = np.divide(1, totals, out=np.zeros_like(totals), where=totals > 0)
    means = inverse * (x.T @ (profiles.weight * profiles.outcome))
    weighted = sparse.diags_array(profiles.weight) @ x
    x.data *= np.repeat(profiles.outcome, len(design.sizes)) - means[x.indices]  # each level's own residuals
    return Estimates(
        np.where(totals > 0, means, np.nan), np.diag(inverse), profiles.by_respondent(x, profiles.weight)
    ).with_clusters(profiles, weighted)


def _predictions(design: Design, profiles: ProfileRows) -> np.ndarray:
    """``[level, cell and intercept]``: the regression's mean row, if all but one level follow the design."""
    space = space_of(design)
    assigned = space.cell_probabilities
    shown = cell_indicators(design, profiles) @ space.cell_blocks  # [profile, block]
    weights = shown * profiles.weight[:, None]
    weights /= np.maximum(weights.sum(axis=0), 1e-300)
    # [own block, cell]: how often the cell's block is shown
    others = weights.T @ shown @ space.cell_blocks.T
    elsewhere = (others - space.cell_blocks.T)[(space.cell_levels.T @ space.cell_blocks).argmax(axis=1)]
    # A level says something of its profile's label, and so of the other blocks.
    shares, cells = space.assigned
    held = (cells @ space.cell_levels).T * shares
    rests = held @ cells / np.maximum(held.sum(axis=1, keepdims=True), 1e-300)
    return np.column_stack([elsewhere * rests + mean_rows(design, assigned), np.ones(len(rests))])


def _coefficients(design: Design, name: str, spec: object, balanced: bool) -> np.ndarray:
    """A user's contrast as one coefficient for each level."""
    if not isinstance(spec, Mapping) or not all(isinstance(part, Mapping) for part in spec.values()):
        raise InputError(
            f"Contrast {name!r} must be {{factor: {{label: coefficient}}}}, not {quoted(spec)}. Give each "
            "contrast a name: {name: {factor: {label: coefficient}}}."
        )
    row = np.zeros(len(design.labels))
    for factor, part in spec.items():
        for label, value in part.items():
            if not isinstance(value, Real) or not math.isfinite(value):
                raise InputError(f"Contrast {name!r} gives {value!r} to {label!r}. Give a finite number.")
            start = design.offsets[design.factor_index(factor)]
            row[start + space_of(design).level_index(factor, label)] += value
        if balanced and abs(sum(part.values())) > _ROUNDING * sum(map(abs, part.values())):
            raise InputError(
                f"In contrast {name!r}, the coefficients of {factor!r} sum to {sum(part.values()):g}. "
                "Effects compare levels, so make them sum to 0."
            )
    if not row.any():
        raise InputError(f"Contrast {name!r} is empty. Give some level a coefficient other than 0.")
    return row
