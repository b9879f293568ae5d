"""A fold's model put to real profiles: who it expects to win, and whom a primary nominates."""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.special import expit, softmax

from bayespolicy._arrays import batch_size, in_batches
from bayespolicy.data.design import space_of
from bayespolicy.data.tasks import Tasks
from bayespolicy.policy.expectation.profiles import pairwise_utility
from bayespolicy.quantities.policies.solution import PointEstimate
from bayespolicy.uncertainty.nodes import one_hot
from bayespolicy.uncertainty.predictions import predictor_for
from bayespolicy.uncertainty.surfaces import Scores, Surface, Utilities
from bayespolicy.validation.importance import Side, density_ratio

_RUNS = 4096  # simulated primaries, whose survivors stand for the holder of each round
_PROFILES = 1024  # the most that are predicted at a time


class Forecast:
    """The estimate's predictions for given profiles, by the agents that it was solved for."""

    def __init__(self, point: PointEstimate) -> None:
        self.predictions = point.predictions
        self.fit = point.setup.predictor.fit
        self.program = point.setup.predictor.surface.program
        self.design = point.setup.question.design
        self.population = point.setup.population
        self.contest = point.setup.question.contest
        self.structure = point.setup.question.structure

    def outcomes(self, tasks: Tasks, shown: np.ndarray) -> np.ndarray:
        """``[task, alternative]``: the expected outcome of each real profile `shown` in some tasks."""
        agents = self.population.agents
        weights = np.tile(self.predictions["weights"][0], (tasks.size, 1))
        if not self.population.sampled:  # then each respondent's own agent is among them
            for name in agents.covariates.keys() & tasks.covariates.keys():
                weights *= tasks.covariates[name][:, None] == np.asarray(agents.covariates[name])
        weights /= np.maximum(weights.sum(axis=1, keepdims=True), 1e-300)
        meetings = np.arange(shown[..., 0].size).reshape(shown.shape[:2])
        chances = self._chances(shown.reshape(-1, shown.shape[-1]))
        return np.einsum("tk,kta->ta", weights, chances(meetings))

    def nominees(self, player: int, choices: np.ndarray, shown: np.ndarray, seed: int) -> Side:
        """A player's, if entrants come from ``[2, cell]`` distributions, in some tasks' `shown` profiles."""
        if self.contest.primaries[player] is None:
            return Side.of(self.design, choices, shown)
        flat = shown.reshape(-1, shown.shape[-1])
        ratios, chances = zip(*(self._primary(player, each, flat, seed) for each in choices), strict=True)
        mixtures = np.column_stack([np.diag(chances), 1 - np.array(chances)])
        side = Side.of(self.design, np.vstack([choices, self.contest.others[player]]), shown)
        return side._replace(ratios=np.reshape(ratios, (2, *shown.shape[:2])), mixtures=mixtures)

    def _primary(
        self, player: int, entrants: np.ndarray, shown: np.ndarray, seed: int
    ) -> tuple[np.ndarray, float]:
        """Each ``[profile, factor]``'s probability of being nominated over its design probability, and the
        chance that the nominee is the entrant.

        The nominee's distribution is not factored. A profile holds the nomination after a round if it held
        it before and beat its rivals, or came as a rival and beat the holder and the other rivals. Those
        chances are averaged over fresh opponents for each profile, which adds noise but no bias.
        """
        design = self.design
        field = np.asarray(self.contest.others[player])
        primary = self.contest.primaries[player]
        assert primary is not None
        rng = np.random.default_rng([seed, player])
        held, fresh = (density_ratio(design, cells, shown) for cells in (entrants, field))
        possible = np.flatnonzero(held + fresh)
        pools = [space_of(design).sample(rng, (_RUNS,), cells) for cells in (entrants, field)]
        chances = self._chances(np.concatenate([*pools, shown]), float(self.contest.decisiveness[player]))
        voters = self.predictions["weights"][1 + player]
        repeats = 8 if self.structure.utility else 2

        def wins(*holders: np.ndarray) -> np.ndarray:
            total = np.zeros(len(shown))
            for _ in range(repeats):
                met = [rng.choice(pool, len(shown)) for pool in holders]
                meetings = np.column_stack([2 * _RUNS + np.arange(len(shown)), *met])[possible]
                total[possible] += np.tensordot(voters, chances(meetings), 1)[:, 0]
            return total / repeats

        holder = np.arange(_RUNS)
        rivals = [_RUNS + np.arange(_RUNS)] * primary.rivals
        for _ in range(primary.rounds):
            held = held * wins(*rivals) + primary.rivals * fresh * wins(holder, *rivals[1:])
            meetings = np.column_stack([holder, *(_RUNS + rng.integers(_RUNS, size=(primary.rivals, _RUNS)))])
            share = np.tensordot(voters, chances(meetings), 1)
            winner = (share.cumsum(axis=1)[:, :-1] < rng.random((_RUNS, 1))).sum(axis=1)
            holder = meetings[np.arange(_RUNS), winner]
        return held, float(np.mean(holder < _RUNS))

    def _chances(self, profiles: np.ndarray, scale: float = 1.0) -> Callable[[np.ndarray], np.ndarray]:
        """A function from ``[meeting, place]`` rows of `profiles` to ``[agent, meeting, place]`` outcomes."""
        logit = self.contest.link == "logit"
        none = self.contest.none
        if not self.structure.utility:
            profiles, which = np.unique(profiles, axis=0, return_inverse=True)

            def scored(meetings: np.ndarray) -> np.ndarray:
                meetings, repeats = np.unique(which.ravel()[meetings], axis=0, return_inverse=True)
                # Each profile in turn comes first, and is then tried in every place.
                size = meetings.shape[1]
                turns = profiles[meetings[:, (np.arange(size)[:, None] + np.arange(size)) % size]]
                orders = 1 if self.structure.symmetric else size
                surface = partial(Scores, self.program, self.population, orders=orders)
                scores = scale * self._predict(surface, "scores", turns)
                if logit:
                    scores = expit(scores) if size + none <= 2 else softmax(scores, axis=-1)[..., 0]
                return np.asarray(scores.mean(axis=0)[:, repeats.ravel()])

            return scored
        utility = scale * self._utilities(profiles)

        def from_utility(meetings: np.ndarray) -> np.ndarray:
            met = utility[:, meetings]
            if meetings.shape[1] == 2 and not none:
                margin = met - met[..., ::-1]
                return np.asarray(expit(margin) if logit else 0.5 + margin)
            if meetings.shape[1] == 1 and self.contest.is_duel:
                return np.asarray(expit(met) if logit else met + 0.5 * none)
            total = np.logaddexp.reduce(met, axis=-1, keepdims=True)
            if none:
                total = np.logaddexp(total, self.predictions["none"][:, None, None])
            return np.exp(met - total)

        return from_utility

    def _utilities(self, profiles: np.ndarray) -> np.ndarray:
        """``[agent, profile]``."""
        if "main" not in self.predictions or "link" in self.predictions:
            surface = partial(Utilities, self.program, self.population)
            return self._predict(lambda some: surface(some[None]), "utility", profiles)[0]
        onehot = one_hot(self.design, space_of(self.design).cells_of(profiles))
        pieces = np.array_split(onehot, -(-len(onehot) // _PROFILES))
        return np.concatenate([pairwise_utility(self.predictions, piece) for piece in pieces], axis=1)

    def _predict(self, surface: Callable[[np.ndarray], Surface], name: str, rows: np.ndarray) -> np.ndarray:
        """One ``[·, agent, row, ...]`` array of the estimate on a surface."""

        def by_row(some: np.ndarray) -> np.ndarray:
            return np.moveaxis(predictor_for(self.fit, surface(some), False).estimate[name], 2, 0)

        size = batch_size(4 * surface(rows[:1]).footprint, _PROFILES)
        return np.moveaxis(in_batches(by_row, rows, size), 0, 2)
