"""Profiles with weights that stand for a distribution: all of them, or an even sample."""

import math

import numpy as np

from bayespolicy.data.cells import product
from bayespolicy.data.design import Design, space_of
from bayespolicy.programs.quasirandom import uniform_points


def weighted_profiles(
    design: Design, cells: np.ndarray, most: int, seed: tuple[int, ...]
) -> tuple[np.ndarray, np.ndarray]:
    """``[set, copy, factor]`` levels and ``[set]`` weights that stand for independent draws of profiles.

    `cells` is ``[cell]`` for one profile, or ``[copy, cell]``. The sets are all that those probabilities
    allow or, if they are over `most`, an even sample.
    """
    space = space_of(design)
    copies = np.atleast_2d(cells)
    if count_profiles(design, copies) <= most:
        used = [
            block.span.start + np.flatnonzero(own[block.span]) for own in copies for block in space.blocks
        ]
        drawn = product(used).reshape(-1, len(copies), len(space.blocks))
        weights = copies[np.arange(len(copies))[:, None], drawn].prod(axis=(1, 2))
    else:
        points = uniform_points(most, len(copies) * len(space.blocks), np.random.default_rng(seed))
        by_copy = np.split(points, len(copies), axis=1)
        drawn = np.stack([space.draw_cells(*part) for part in zip(by_copy, copies, strict=True)], axis=1)
        weights = np.full(most, 1 / most)
    return space.levels_of(drawn), weights


def count_profiles(design: Design, cells: np.ndarray) -> int:
    """The number of profiles, or of sets of them, that some ``[..., cell]`` probabilities allow."""
    return math.prod(map(int, np.ravel((cells != 0) @ space_of(design).cell_blocks)))
