"""Evenly spread random numbers."""

import numpy as np
from scipy.special import ndtri


def uniform_points(size: int, dimension: int, rng: np.random.Generator) -> np.ndarray:
    """``[size, dimension]`` scrambled Sobol points inside the unit cube."""
    from scipy.stats import qmc  # slow to import

    points = qmc.Sobol(dimension, rng=rng).random_base2((size - 1).bit_length())[:size]
    return points + 2.0**-31  # the middle of each cell of the lattice: never 0 or 1


def normal_points(size: int, dimension: int, rng: np.random.Generator) -> np.ndarray:
    """Standard normal points in opposite pairs. Where there are enough, their covariance is exact."""
    if not dimension:
        return np.zeros((size, 0))
    half = ndtri(uniform_points((size + 1) // 2, dimension, rng))
    if len(half) >= 2 * dimension:
        spectrum, axes = np.linalg.eigh(half.T @ half / len(half))
        half = half @ (axes / np.sqrt(spectrum)) @ axes.T
    return np.stack([half, -half], axis=1).reshape(-1, dimension)[:size]
