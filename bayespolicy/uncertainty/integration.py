"""Which expectation rules suit a question, and setting one up with the predictions that it needs."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial
from typing import NamedTuple, TypeVar, cast

import jax
import numpy as np

from bayespolicy._errors import InputError
from bayespolicy._threads import side_by_side
from bayespolicy.data.design import space_of
from bayespolicy.inference.fitted import Fitted
from bayespolicy.policy.contest import Predictions, Rule
from bayespolicy.policy.expectation import gumbel_max
from bayespolicy.policy.expectation.backfitting import Regressors, places_ahead
from bayespolicy.policy.expectation.moments import Moments
from bayespolicy.policy.expectation.profiles import LARGEST_GRID, ProfileSum, is_dense
from bayespolicy.policy.expectation.support import Support
from bayespolicy.policy.problem import Correction
from bayespolicy.programs.structure import Link
from bayespolicy.questions.question import Question
from bayespolicy.uncertainty.cubature import Cubature
from bayespolicy.uncertainty.nodes import all_profiles, draw_nodes, softened
from bayespolicy.uncertainty.plans import AGENTS, EXACT, MOMENTS, NODES, Plan
from bayespolicy.uncertainty.population import Population, Respondents
from bayespolicy.uncertainty.predictions import Predictor, predictor_for
from bayespolicy.uncertainty.surfaces import PairwiseTable, Scores, Surface, Utilities

FEW_AGENTS = 32  # a rule is checked on a sample of this many, if there are over twice as many
_COVERED = 1.5  # times as many nodes would be needed near one policy, to stand as well for another
_MOST_PERMUTED = 5  # products whose every order is run
_MOST_LINK_POINTS = 1025
# Costs of the exact rule, in the units of `Integrator.exact_cost`.
_EXACT_FIRST = 2**13  # it is quicker than trying anything else
_EXACT_ONCE = 2**16  # it can check another rule
_EXACT_OVER_NODES = 2**17  # it is no dearer than sampled profiles
_MOST_EXACT = 2**21
_FEW_PROFILES = 192  # no other rule saves much on so few
_FEW_ON_A_GRID = 1024  # nor on so many, if either rule must tabulate shares on a grid
_MOST_INTERACTIONS = 2**19  # entries in one draw's tables
_TINY = 1e-30
_T = TypeVar("_T")


class Setup(NamedTuple):
    """A plan made ready."""

    plan: Plan
    question: Question
    rule: Rule
    predictor: Predictor
    near: Sequence[np.ndarray]  # the policies around which any nodes were drawn
    seed: int
    prepared: dict[int, Predictions]  # the rule's states for pieces of the draws, if they are read twice
    correction: Correction

    @property
    def population(self) -> Population:
        """The respondents over whom it averages."""
        return self.predictor.surface.population

    @property
    def profile_sum(self) -> ProfileSum:
        """Its rule, if the plan has profiles."""
        return cast(ProfileSum, self.rule)

    @property
    def enumerates(self) -> bool:
        """Whether it sums over every profile and every agent."""
        return self.plan.enumerates and not self.population.sampled

    @property
    def footprint(self) -> int:
        """Roughly how many numbers one evaluation passes over."""
        return self.rule.footprint(self.question.contest, self.population.size)

    @property
    def approximates_logit(self) -> bool:
        """Whether its error grows with a draw's effects, as that of moments does under a curved link."""
        return not self.plan.has_profiles and (self.question.contest.link == "logit" or self.plan.linked)

    def tabulated(self, table: Predictions) -> Predictions:
        """A pairwise table as utilities at its profiles."""
        return self.profile_sum.tabulated(table, np)


@dataclass(frozen=True)
class Integrator:
    """Sets up rules for one question. Random choices follow from the seed."""

    fit: Fitted
    question: Question

    def __post_init__(self) -> None:
        contest = self.question.contest
        layout = self.question.program.layout
        met = contest.opponents + contest.rivals
        if contest.is_game:
            return
        usual = met == layout.count(False) - 1 and contest.none == (True in layout)
        if not usual and not (self.question.structure.utility and contest.link == "logit"):
            raise InputError(
                "The model has no utility on the logit scale, so it predicts only tasks like the study's: "
                f"{layout.count(False)} profiles, {'with' if True in layout else 'without'} 'none'. Leave "
                f"`with_none` out, and give `opponent` {layout.count(False) - 1} rows if it is a table."
            )
        if self._orders() > math.factorial(_MOST_PERMUTED):
            raise InputError(
                "The model's predictions depend on the order of the products, and more than "
                f"{_MOST_PERMUTED} have too many orders to average over. Give `opponent` as a distribution."
            )

    @cached_property
    def respondents(self) -> Respondents:
        """Those of the question's electorates."""
        return Respondents(self.fit, self.question.electorates, self.question.staged)

    @property
    def agents(self) -> int:
        """The number of agents in the usual population."""
        return self.respondents.population(AGENTS).size

    @cached_property
    def link(self) -> Link | None:
        """The model's own link, with more points if a primary's decisiveness makes it steeper."""
        link = self.question.structure.link
        if link is None:
            return None
        points = 1 + (link.points - 1) * 2 ** math.ceil(
            math.log2(max(1.0, *self.question.contest.decisiveness))
        )
        return replace(link, points=points) if points <= _MOST_LINK_POINTS else None

    def ladder(self, integration: str) -> list[Plan]:
        """The rules to try in turn, each finer than the last."""
        contest = self.question.contest
        structure = self.question.structure
        profiles = self.question.design.n_profiles

        def is_quick(cost: int) -> bool:
            return cost <= (_EXACT_OVER_NODES if profiles <= _FEW_PROFILES else _EXACT_FIRST)

        cost = self.exact_cost(self.agents, linked=False)
        if integration == "exact" and cost <= _MOST_EXACT:
            return [EXACT]
        is_linear = structure.pairs is not None and contest.link == "identity" and not contest.is_game
        if integration == "auto" and is_quick(cost) and not is_linear:
            return [EXACT]
        linked = self.link is not None
        cost = self.exact_cost(self.agents, linked)
        obstacle = self._obstacle_to_moments(linked)
        if integration == "moments" and obstacle:
            raise InputError(f"The moments rule does not apply: {obstacle}. Use integration='auto'.")
        if integration == "exact" and cost > _MOST_EXACT:
            raise InputError(
                f"The design's {profiles:,} profiles are too many to enumerate with this model. Use "
                "integration='auto'."
            )
        # A game's every step passes over all nodes and points of the grid, so it starts with fewer.
        first = NODES.nodes // 2 if contest.is_game and (structure.utility or linked) else NODES.nodes
        nodes = [NODES._replace(nodes=first), NODES._replace(nodes=4 * first)]
        finer = [EXACT] if cost <= _EXACT_OVER_NODES else nodes
        # Among three or more, either rule tabulates shares on a grid, and then a few profiles cost no more.
        few = not contest.is_duel and profiles <= _FEW_ON_A_GRID and cost <= _EXACT_OVER_NODES
        skipped = obstacle or few or (is_quick(cost) and not is_linear)
        ladders = {
            "auto": finer if skipped else [MOMENTS, *finer],
            "exact": [EXACT],
            "moments": [MOMENTS],
            "nodes": nodes,
        }
        plans = (plan._replace(linked=linked) for plan in ladders[integration])
        return [plan.with_agents(FEW_AGENTS) if self._is_dear(plan) and self.few else plan for plan in plans]

    def _is_dear(self, plan: Plan) -> bool:
        """Whether each further agent costs much, under a rule that is an approximation in any case."""
        has_own_pairs = self._pairs(plan.linked) == "own"
        return not plan.enumerates and (plan.has_profiles or self.question.contest.is_game or has_own_pairs)

    @cached_property
    def few(self) -> int:
        """How many respondents can stand for all, by `cubature`; 0 if no few can, or all are few."""
        return self._cubature(0).size_needed(FEW_AGENTS)

    @cached_property
    def _cubature(self) -> Callable[[int], Cubature]:
        """That of each stream."""
        return cache(partial(Cubature, self.respondents, self.question))

    def _population(self, plan: Plan, people: int) -> Population:
        if plan.agents == FEW_AGENTS and self.few:
            return self._cubature(people).population(self.few)
        population = self.respondents.population(plan.agents, people)
        if plan.multipliers is None or people:
            return population
        return replace(population, shares=population.shares * plan.multipliers)

    @property
    def checked_agents(self) -> int:
        """The most on whom a rule is checked."""
        return FEW_AGENTS if self.agents > 2 * FEW_AGENTS else 2 * FEW_AGENTS

    def centre(self, policies: np.ndarray) -> np.ndarray:
        """Where to draw the nodes that check some policies. Groups share everybody's, if those will do.

        Weighting ``n`` nodes from ``q`` to ``π`` leaves ``n / Σ(π² / q)`` effective ones, in each block.
        """
        pooled = self.question.pooled
        if pooled is None:
            return policies
        ratios = policies**2 / np.maximum(pooled, _TINY) @ space_of(self.question.design).cell_blocks
        return pooled if np.log(ratios).sum() < np.log(_COVERED) else policies

    def independent_plan(self, agents: int) -> Plan:
        """A rule over real profiles, with at most so many agents, quick enough to check moments by."""
        count = min(self.agents, agents)
        linked = self.link is not None
        if self.exact_cost(count, linked) <= _EXACT_ONCE:
            return EXACT._replace(agents=agents, linked=linked)
        nodes = NODES.nodes if count <= 2 * FEW_AGENTS else NODES.nodes // 4
        return NODES._replace(nodes=nodes, agents=agents, linked=linked)

    def exact_cost(self, agents: int, linked: bool) -> int:
        """The work of the exact rule for one draw, in units of one profile and agent."""
        contest = self.question.contest
        profiles = self.question.design.n_profiles
        if self.question.structure.utility or linked:
            return (
                profiles * agents * (4 if contest.is_game else 1) // (1 if profiles > _FEW_ON_A_GRID else 2)
            )
        return profiles ** (1 + contest.opponents) * agents * self._orders() // 4

    def setup(
        self,
        plan: Plan,
        near: Sequence[np.ndarray] = (),
        stream: int = 0,
        people: int = 0,
        for_draws: bool = False,
    ) -> Setup:
        """Make a plan ready, with any nodes drawn `near` some ``[player, cell]`` policies.

        `stream` numbers independent sets of nodes, and `people` independent samples of respondents.
        """
        population = self._population(plan, people)
        rule: Rule
        if plan.has_profiles:
            surface, rule = self._on_profiles(plan, population, near, (self.fit.seed, 1, stream), for_draws)
        else:
            surface = self._table(plan, population)
            grid = 0 if self.question.contest.all_duels else self._grid(plan)
            rule = Moments(space_of(self.question.design).cell_blocks, grid)
        predictor = predictor_for(self.fit, surface, for_draws)
        plain = Correction.none(self.question.reference)
        return Setup(plan, self.question, jax.device_put(rule), predictor, near, self.fit.seed, {}, plain)

    def _link(self, plan: Plan) -> Link | None:
        return self.link if plan.linked else None

    def _pairs(self, linked: bool) -> str | None:
        return self.link.pairs if linked and self.link else self.question.structure.pairs

    def _table(self, plan: Plan, population: Population) -> Surface:
        question = self.question
        pairs = self._pairs(plan.linked)
        assert pairs is not None
        link = self._link(plan)
        return PairwiseTable(
            self.question.program, population, question.design, pairs, rivals=question.rivals, link=link
        )

    def _obstacle_to_moments(self, linked: bool) -> str | None:
        pairs = self._pairs(linked)
        if pairs is None:
            return "the model has no utility that is pairwise in the factors"
        if self.question.contest.lineups is not None:
            return "the opponents are labelled"
        tables = self.agents if pairs == "own" else 1
        if pairs != "none" and tables * self.question.reference.shape[1] ** 2 > _MOST_INTERACTIONS:
            return "the table of interactions is too large"
        return None

    def _orders(self) -> int:
        contest = self.question.contest
        if self.question.structure.symmetric:
            return 1
        return math.factorial(1 + contest.rivals) * (1 + contest.opponents)

    def _grid(self, plan: Plan) -> int:
        contest = self.question.contest
        if contest.link != "logit" or (contest.is_duel and not contest.opponents):
            return 1
        # Good profiles, and other draws, reach further than the random ones that were seen.
        spread = 1.5 * self.question.structure.spread * max(1.0, *contest.decisiveness)
        size = gumbel_max.grid_size(spread, contest.contestants)
        dense = is_dense(contest, self.question.design.n_profiles, 1, LARGEST_GRID)
        if size > LARGEST_GRID and not (plan.enumerates and contest.all_duels and dense):
            raise InputError(
                f"The logits, times any `decisiveness`, span about {spread / 1.5:,.0f}, and more than 300 "
                "cannot be integrated. Lower `decisiveness`, or tighten the model's priors."
            )
        return min(size, LARGEST_GRID)

    def _on_profiles(
        self,
        plan: Plan,
        population: Population,
        near: Sequence[np.ndarray],
        seed: tuple[int, ...],
        for_draws: bool,
    ) -> tuple[Surface, Rule]:
        design = self.question.design
        contest = self.question.contest
        if plan.enumerates:
            sets = [all_profiles(design)]
        else:

            def nodes(side: int) -> tuple[np.ndarray, Support]:
                return self._nodes(side, self._mixture(side, near), plan.nodes, (*seed, side))

            sets = list(side_by_side(nodes, range(1 + bool(contest.opponents))))
        levels = np.stack([levels for levels, _ in sets])
        supports = tuple(support for _, support in sets)
        if link := self._link(plan):
            utilities = Utilities(
                self.question.program, population, levels, rivals=self.question.rivals, link=link
            )
            return utilities, ProfileSum(supports, link.points if contest.opponents else 1, linked=True)
        if not self.question.structure.utility:
            sparse = bool(plan.nodes and contest.opponents)
            tasks = self._meetings(levels, sparse)
            scores = Scores(
                self.question.program, population, tasks, self._orders(), rivals=self.question.rivals
            )
            regressors = tuple(_on_device(Regressors.of(s)) for s in supports) if sparse else ()
            return scores, ProfileSum(supports, 0, regressors=regressors)
        surface: Surface = Utilities(self.question.program, population, levels, rivals=self.question.rivals)
        # A table may stand for a model that hides no rare interaction, where that is shorter.
        if (
            for_draws
            and (self.question.program.model.has_one_form or self.question.structure.trials.exhaustive)
            and contest.link == "logit"
            and not self._obstacle_to_moments(plan.linked)
        ):
            table = self._table(plan, population)
            surface = table if 2 * table.work < surface.work else surface
        return surface, ProfileSum(supports, self._grid(plan))

    def _nodes(
        self, side: int, mixture: list[tuple[np.ndarray, float]], size: int, seed: tuple[int, ...]
    ) -> tuple[np.ndarray, Support]:
        """A side's last ones are kept, since other groups or samples of respondents often need the same."""
        kept = self.question.last_nodes
        key = ([(policy.tobytes(), share) for policy, share in mixture], size, seed)
        if side not in kept or kept[side][0] != key:
            kept.pop(side, None)
            levels, support = draw_nodes(self.question.design, mixture, size, seed)
            kept[side] = (key, (levels, _on_device(support)))
        return cast(tuple[np.ndarray, Support], kept[side][1])

    def _meetings(self, levels: np.ndarray, sparse: bool) -> np.ndarray:
        """The tasks to score when there is no utility: each node with a few opponents, or all there are."""
        contest = self.question.contest
        if not sparse:
            meetings = np.moveaxis(np.indices((len(levels[0]),) * (1 + contest.opponents)), 0, -1)
            return levels[0][meetings][None]

        def tasks(own: int, other: int, ahead: np.ndarray) -> np.ndarray:
            return np.stack([levels[own], *(np.roll(levels[other], -places, 0) for places in ahead)], axis=1)

        matches = [(0, 1), *((player, player) for player, primary in enumerate(contest.primaries) if primary)]
        return np.array(
            [[tasks(*sides, each) for each in places_ahead(contest.opponents)] for sides in matches]
        )

    def _mixture(self, side: int, near: Sequence[np.ndarray]) -> list[tuple[np.ndarray, float]]:
        """Where one side's nodes come from: every distribution that they must stand for."""
        contest = self.question.contest
        if side and not contest.is_game:
            return [(np.asarray(cells), 1 / len(contest.others)) for cells in contest.others]
        reference = self.question.reference[side]
        fixed = [(reference, 0.25)]
        if contest.is_game and contest.primaries[side]:
            field = np.asarray(contest.others[side])
            same = np.array_equal(field, reference)
            fixed = [(reference, 0.5)] if same else [(field, 0.375), (reference, 0.125)]
        rest = 1 - sum(share for _, share in fixed)
        centres = [softened(self.question.design, policies[side], reference) for policies in near] or [
            reference
        ]
        return [(centre, rest / len(centres)) for centre in centres] + fixed


def _on_device(arrays: _T) -> _T:
    """Waiting for the copy lets the original be freed, which may be a hundred megabytes."""
    return cast(_T, jax.block_until_ready(jax.device_put(arrays)))
