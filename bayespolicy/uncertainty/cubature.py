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
from bayespolicy.programs.program import Agent, Params, Program
from bayespolicy.questions.question import Question, outcome_sd
from bayespolicy.uncertainty.population import Population, Respondents

_CANDIDATES = 1024  # if there are more respondents, a sample of them
_FEW_VARIABLES = 3  # of a respondent's own: with more, no few respondents stand for all
_TOLERATED = 1e-4  # in standard deviations of the outcome
_DRAWS = 24  # of which half choose the respondents, and half test them
_TASKS = 24  # for each half


@dataclass(frozen=True)
class Cubature:
    """Chooses among some respondents. Each `stream` gives another of the many choices that would do."""

    respondents: Respondents
    question: Question
    stream: int = 0

    def size_needed(self, most: int) -> int:
        """Half of `most`, or all of it. It is 0 if that many will not do, or would save little."""
        program = self.question.program
        are_many = program.n_noise or self.respondents.count > 2 * most
        if not are_many or program.n_noise > _FEW_VARIABLES or program.class_covariates:
            return 0
        if not np.isfinite(self._outcomes).all():
            return 0
        tolerance = _TOLERATED * outcome_sd(self.respondents.fit.data)
        return next((size for size in (most // 2, most) if self._error(size) <= tolerance), 0)

    def population(self, size: int) -> Population:
        """So many respondents, of whom some may have no weight."""
        shares = self._shares(size)
        rows = np.sort(np.argsort(-shares.sum(axis=0), kind="stable")[:size])
        agents = self._agents[:, rows].ravel()
        return replace(
            self._whole,
            agents=take(self._whole.agents, agents),
            rows=take(self._whole.rows, rows),
            shares=shares[:, rows],
            types=np.arange(size),
            sampled=True,
        )

    def _error(self, size: int) -> float:
        """The root mean square, over the test's tasks and draws, in the worst electorate's mean outcome."""
        _, test = self._outcomes
        misses = (self._shares(size) - self._everybody) @ test
        return float(np.sqrt(np.mean(misses**2, axis=1)).max())

    def _shares(self, size: int) -> np.ndarray:
        """``[electorate, row]``, of which at most `size` rows are not 0."""
        from scipy.optimize import nnls  # slow to import

        chance = self._everybody.mean(axis=0)
        components = self._components[:, :size]
        rng = np.random.default_rng((self.respondents.fit.seed, 2, self.stream))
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
        columns = np.hstack(blocks)
        centred = columns - chance @ columns
        _, sizes, axes = np.linalg.svd(np.sqrt(chance)[:, None] * centred, full_matrices=False)
        kept = sizes > np.sqrt(np.finfo(float).eps) * sizes[0]
        return np.column_stack([np.ones(len(chance)), centred @ axes[kept].T / sizes[kept]])

    @cached_property
    def _outcomes(self) -> np.ndarray:
        """``[2, row, outcome]``: ``Φ``, and the same for other tasks and draws."""
        fit = self.respondents.fit
        program = self.question.program
        pilot = fit.pilot
        halves = []
        for half, draws in enumerate(np.linspace(0, n_rows(pilot) - 1, _DRAWS, dtype=int).reshape(2, -1)):
            levels = self.question.structure.trials.tasks[half * _TASKS : (half + 1) * _TASKS]
            given = ({**fit.posterior.fixed, **take(dict(pilot), draw)} for draw in draws)
            scores = [compiled(_means, (0,))(program, each, self._whole.agents, levels) for each in given]
            by_row = np.stack(scores, axis=1)[self._agents].swapaxes(0, 1)
            halves.append(by_row.reshape(len(by_row), -1))
        return np.array(halves)

    @property
    def _whole(self) -> Population:
        return self.respondents.population(_CANDIDATES, self.stream)

    @property
    def _agents(self) -> np.ndarray:
        """``[stage, row, class]``: the number of each agent."""
        whole = self._whole
        return np.arange(whole.size).reshape(whole.stages.shape[1], -1, whole.classes.shape[1])[
            :, whole.types
        ]

    @property
    def _everybody(self) -> np.ndarray:
        return np.asarray(self._whole.shares / self._whole.shares.sum(axis=1, keepdims=True))

    @property
    def _densities(self) -> np.ndarray:
        """``[electorate, row]``: each electorate's shares, over the mean of all."""
        return self._everybody / np.maximum(self._everybody.mean(axis=0), np.finfo(float).tiny)


def _means(program: Program, params: Params, agents: Agent, levels: Array) -> Array:
    return program.mean(program.scores(params, agents, levels))
