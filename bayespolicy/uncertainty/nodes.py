"""Choosing the profiles over which the exact and nodes rules sum.

Nodes are importance samples from a defensive mixture ``q = Σ α_j π_j``, in the fixed shares ``α``, with
control variates [1]. For features ``h`` whose mean is known under any policy, and least-squares ``β``::

    E_π f ≈ β·E_π h + Σ_i w_i (f − β·h)(x_i),    w_i ∝ π(x_i) / q(x_i)

The features are the cells and their products across blocks, so a pairwise ``f`` is integrated exactly.

References
----------
.. [1] Owen and Zhou (2000), "Safe and effective importance sampling", Journal of the American Statistical
   Association 95(449), 135–143.
"""

from collections.abc import Sequence

import numpy as np
import scipy.linalg
from scipy.special import logsumexp

from bayespolicy.data.design import Design, space_of
from bayespolicy.models.coding import coding
from bayespolicy.policy.expectation.support import Control, Support
from bayespolicy.programs.quasirandom import uniform_points
from bayespolicy.programs.structure import all_cells

_MOST_PRODUCTS = 2500  # beyond this, or a quarter of the nodes, the control variate has main effects only


def all_profiles(design: Design) -> tuple[np.ndarray, Support]:
    """Every allowed profile: their ``[profile, factor]`` levels, and their support."""
    cells = all_cells(design)
    return space_of(design).levels_of(cells), Support(one_hot(design, cells), np.zeros(len(cells)), None)


def softened(design: Design, policy: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """A policy moved a little towards the reference, so that its nodes also cover its neighbours."""
    return policy + min(0.15, 1.5 / len(space_of(design).blocks)) * (reference - policy)


def draw_nodes(
    design: Design, mixture: Sequence[tuple[np.ndarray, float]], size: int, seed: tuple[int, ...]
) -> tuple[np.ndarray, Support]:
    """Scrambled-Sobol profiles from a mixture of ``(policy, share)``: their levels, and their support."""
    rng = np.random.default_rng(seed)
    counts = np.diff(np.round(size * np.cumsum([0, *(share for _, share in mixture)])).astype(int))
    policies = [policy for policy, _ in mixture]
    points = [uniform_points(int(count), len(space_of(design).blocks), rng) for count in counts]
    cells = np.concatenate(
        [space_of(design).draw_cells(*part) for part in zip(points, policies, strict=True)]
    )
    cells = rng.permutation(cells)  # neighbours meet, if the program has no utility
    onehot = one_hot(design, cells)
    log_expected = logsumexp(onehot @ np.log(np.maximum(policies, 1e-300)).T + np.log(counts), axis=1)
    return space_of(design).levels_of(cells), Support(onehot, log_expected, _control(design, onehot))


def one_hot(design: Design, cells: np.ndarray) -> np.ndarray:
    """``[profile, cell]``, from ``[profile, block]`` cells."""
    onehot = np.zeros((len(cells), len(space_of(design).cell_probabilities)))
    np.put_along_axis(onehot, cells, 1.0, axis=1)
    return onehot


def _control(design: Design, onehot: np.ndarray) -> Control:
    code = coding(design, None)
    lift = space_of(design).cell_levels @ code.contrasts
    lift -= (onehot.mean(axis=0) @ lift) / len(space_of(design).blocks)
    contrasts = onehot @ lift
    # Products inside one block are functions of its cell, which is a feature already.
    block_of = {factor: b for b, block in enumerate(space_of(design).blocks) for factor in block.factors}
    block = np.array([block_of[factor] for factor in code.factor], dtype=int)
    kept = block[code.left] != block[code.right] if len(block) else np.zeros(0, dtype=bool)
    kept &= kept.sum() <= min(_MOST_PRODUCTS, len(onehot) // 4)
    left, right = code.left[kept], code.right[kept]
    features = np.empty((onehot.shape[1] + len(left), len(onehot)))
    features[: onehot.shape[1]] = onehot.T
    rows = np.ascontiguousarray(contrasts.T)
    for product, (i, j) in enumerate(zip(left, right, strict=True), start=onehot.shape[1]):
        np.multiply(rows[i], rows[j], out=features[product])
    # A small ridge stands in for the pseudo-inverse: cells sum to one, and some are never drawn.
    gram = features @ features.T
    gram[np.diag_indices_from(gram)] += 1e-5
    whitener = scipy.linalg.lapack.dtrtri(np.linalg.cholesky(gram), lower=1)[0]
    return Control(features, whitener, lift, lift[:, left], lift[:, right])
