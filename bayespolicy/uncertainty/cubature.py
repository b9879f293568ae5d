"""Empirical cubature: a few respondents, with weights, whose mean predictions are those of all.

Whatever is asked, respondents count only through their mean outcome in some tasks. Let row ``i`` of ``Φ``
hold respondent ``i``'s outcomes in random tasks and draws. If predictions change smoothly with a few
numbers, such as age, ``Φ`` has few principal components that matter. By Carathéodory's theorem, some ``n``
respondents with positive weights then have everybody's mean of the first ``n − 1``, and non-negative least
squares finds them. On other tasks and draws, the error falls geometrically with ``n``.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bayespolicy._arrays import Array, n_rows, take
from bayespolicy._compile import compiled
from bayespolicy.inference.fitted import Fitted
from bayespolicy.programs.program import Agent, Params, Program
from bayespolicy.uncertainty.population import Population

_DRAWS = 8  # of which half choose the respondents, and half test them
_TASKS = 64


@dataclass(frozen=True)
class Cubature:
    """Chooses among a population whose latent classes do not depend on its covariates."""

    fit: Fitted
    program: Program
    tasks: np.ndarray  # [task, alternative, factor], at random
    whole: Population

    def population(self, size: int, rng: np.random.Generator) -> Population:
        """One of the many sets of this size that would do."""
        shares = self._shares(size, rng)
        rows = np.sort(np.argsort(-shares.sum(axis=0), kind="stable")[:size])
        agents = self._agents[:, rows].ravel()
        return replace(
            self.whole,
            agents=take(self.whole.agents, agents),
            rows=take(self.whole.rows, rows),
            shares=shares[:, rows],
            types=np.arange(size),
            sampled=True,
        )

    def error(self, size: int, rng: np.random.Generator) -> float:
        """The root mean square, over the test's tasks and draws, in the worst electorate's mean outcome."""
        _, test = self._outcomes
        if not np.isfinite(self._outcomes).all():
            return np.inf
        misses = (self._shares(size, rng) - self._everybody) @ test
        return float(np.sqrt(np.mean(misses**2, axis=1)).max())

    def _shares(self, size: int, rng: np.random.Generator) -> np.ndarray:
        """``[electorate, row]``, of which at most `size` rows are not 0."""
        from scipy.optimize import nnls  # slow to import

        chance = self._everybody.mean(axis=0)
        components = self._components[:, :size]
        scales = rng.exponential(size=len(chance)) * np.sqrt(chance)  # which solution is found
        weights = scales * nnls(components.T * scales, chance @ components, maxiter=100 * len(chance))[0]
        return weights * self._densities

    @cached_property
    def _components(self) -> np.ndarray:
        """``[row, component]``: a constant, and then those of each electorate's size and outcomes."""
        outcomes, _ = self._outcomes
        chance = self._everybody.mean(axis=0)
        blocks = [
            density[:, None] * np.column_stack([np.ones(len(chance)), outcomes - shares @ outcomes])
            for density, shares in zip(self._densities, self._everybody, strict=True)
        ]
        centred = np.hstack(blocks) - chance @ np.hstack(blocks)
        _, sizes, axes = np.linalg.svd(np.sqrt(chance)[:, None] * centred, full_matrices=False)
        kept = sizes > np.sqrt(np.finfo(float).eps) * sizes[0]
        return np.column_stack([np.ones(len(chance)), centred @ axes[kept].T / sizes[kept]])

    @cached_property
    def _outcomes(self) -> np.ndarray:
        """``[2, row, outcome]``: ``Φ``, and the same for other tasks and draws."""
        pilot = self.fit.pilot
        halves = []
        for half, draws in enumerate(np.linspace(0, n_rows(pilot) - 1, _DRAWS, dtype=int).reshape(2, -1)):
            levels = self.tasks[half * _TASKS : (half + 1) * _TASKS]
            given = ({**self.fit.posterior.fixed, **take(dict(pilot), draw)} for draw in draws)
            scores = [compiled(_means, (0,))(self.program, each, self.whole.agents, levels) for each in given]
            by_row = np.stack(scores, axis=1)[self._agents].swapaxes(0, 1)
            halves.append(by_row.reshape(len(by_row), -1))
        return np.array(halves)

    @property
    def _agents(self) -> np.ndarray:
        """``[stage, row, class]``: the number of each agent."""
        whole = self.whole
        return np.arange(whole.size).reshape(whole.stages.shape[1], -1, whole.classes.shape[1])[:, whole.types]

    @property
    def _everybody(self) -> np.ndarray:
        return np.asarray(self.whole.shares / self.whole.shares.sum(axis=1, keepdims=True))

    @property
    def _densities(self) -> np.ndarray:
        """``[electorate, row]``: each electorate's shares, over the mean of all."""
        return self._everybody / np.maximum(self._everybody.mean(axis=0), np.finfo(float).tiny)


def _means(program: Program, params: Params, agents: Agent, levels: Array) -> Array:
    return program.mean(program.scores(params, agents, levels))
