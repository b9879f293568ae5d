"""Whether some tasks' profiles were evidently not drawn from a design, by likelihood-ratio (G) tests."""

from collections.abc import Iterable

import numpy as np
from scipy.special import chdtrc, xlogy

from bayespolicy.data.design import Design, space_of
from bayespolicy.data.tasks import Tasks

UNNOTICED = 3  # copies of each task. More would make a design fixed, unless chance made them
_CONTRADICTION = 1e-5  # the p-value


def contradict(tasks: Tasks, design: Design, inflation: float, pairs: Iterable[tuple[int, int]] = ()) -> bool:
    """Going by each factor's shares, and by the tables of some `pairs` of factors.

    `inflation` is the factor by which the counts vary more than those of independent draws would.
    """
    space = space_of(design)
    real = tasks.available & ~tasks.is_none
    labels = np.bincount(space.labels_of(tasks.levels[real]), minlength=len(space.applies))
    shares = space.assigned.cells @ space.cell_levels  # [label, level]
    spans = [slice(*ends) for ends in zip(design.offsets[:-1], design.offsets[1:], strict=True)]
    onehot = np.asarray(tasks.onehot[real])
    tables = [(onehot[:, span].sum(axis=0), labels @ shares[:, span]) for span in spans]
    for f, g in pairs:
        if space.block_of(f) is space.block_of(g):
            parts, weights = space.cell_levels, labels @ space.assigned.cells
        else:  # independent, given the label
            parts, weights = shares, labels
        one, other = spans[f], spans[g]
        tables.append((onehot[:, one].T @ onehot[:, other], (parts[:, one].T * weights) @ parts[:, other]))
    return any(_p_value(counts, expected, inflation) < _CONTRADICTION for counts, expected in tables)


def _p_value(counts: np.ndarray, expected: np.ndarray, inflation: float) -> float:
    expected = counts.sum() * expected / max(expected.sum(), 1)
    deviance = 2 * np.sum(xlogy(counts, counts) - xlogy(counts, expected))
    return float(chdtrc(counts.size - 1, deviance / inflation))
