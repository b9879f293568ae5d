"""The paper's average-case world: binary factors, a linear outcome, and optima found without the library."""

import itertools
from functools import partial
from typing import Any

import numpy as np
import numpyro
import numpyro.distributions as dist
from scipy.optimize import brentq, minimize

import bayespolicy as bp

NOISE = 0.1
MAIN_SHARE = 0.7
SIZES = (500, 1500, 3500, 10_000)


class World:
    """``Y = main·x + x'·pair·x / 2 + three-way terms + noise``, with x in {0, 1}.

    The three-way terms have `misspecification` times the standard deviation of the rest.
    """

    def __init__(self, factors: int, misspecification: float = 0.0) -> None:
        rng = np.random.default_rng(factors)
        self.design = bp.Design({f"x{i + 1}": ["0", "1"] for i in range(factors)})
        self.main = main = rng.standard_normal(factors)
        upper = np.triu(rng.standard_normal((factors, factors)), 1)

        def moments(scale: float) -> tuple[np.ndarray, float]:
            slope = main + scale * (upper + upper.T).sum(axis=1) / 2
            return slope, slope @ slope / 4 + scale**2 * np.sum(upper**2) / 16

        def explained(scale: float) -> float:
            slope, variance = moments(scale)
            return (slope @ main) ** 2 / (4 * main @ main) / (variance + NOISE**2) - MAIN_SHARE

        scale = brentq(explained, 0, 100)
        self.pair, (slope, variance) = scale * (upper + upper.T), moments(scale)
        self.triples = rng.permutation(list(itertools.combinations(range(factors), 3)))[:factors]
        third = rng.standard_normal(factors)
        self.third = misspecification * np.sqrt(variance) * third / np.linalg.norm(third)

        def closed_form(strength: float) -> np.ndarray:
            return 0.5 + np.linalg.solve(4 * strength * np.eye(factors) - self.pair, slope)

        concave = np.linalg.eigvalsh(self.pair)[-1] / 4
        self.strength = brentq(lambda s: np.abs(closed_form(s) - 0.5).max() - 0.4, concave + 1e-6, 1e3)
        self.policy = self.best(self.strength) if misspecification else closed_form(self.strength)

    def value(self, x: Any) -> Any:
        """The mean outcome of ``[..., factor]`` profiles. It is multilinear, so that of a policy too."""
        threefold = (2 * x - 1)[..., self.triples].prod(axis=-1)
        return x @ self.main + ((x @ self.pair) * x).sum(axis=-1) / 2 + threefold @ self.third

    def best(self, strength: float) -> np.ndarray:
        """The policy that is best under L2, by SciPy from many starts."""

        def loss(policy: np.ndarray) -> float:
            return 2 * strength * np.sum((policy - 0.5) ** 2) - self.value(policy)

        starts = np.random.default_rng(0).random((30, len(self.main)))
        options = {"bounds": [(0, 1)] * len(self.main), "jac": "3-point", "tol": 1e-14}
        return min((minimize(loss, start, **options) for start in starts), key=lambda found: found.fun).x

    def __call__(self, tasks: bp.Tasks, outcome: Any = None) -> None:
        numpyro.sample("outcome", dist.Normal(self.value(tasks.levels[:, 0]), NOISE), obs=outcome)

    def options(self) -> dict[str, Any]:
        """The arguments of `bp.replicate` that follow from this world."""
        policy = np.column_stack([1 - self.policy, self.policy])
        return {
            "alternatives": 1,
            "analysis": partial(bp.optimize, penalty=bp.L2(round(self.strength, 10)), progress=False),
            "truth": {"policy": policy, "optimum": self.value(self.policy)},
            "seed": len(self.main),
        }
