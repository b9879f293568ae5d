"""The shares that a firm wins with each of some lines, against given rivals or against random opponents.

A line is some products that are offered together, beside any that the firm has already. A single profile is a
line of one, and so is each point of a price curve.

In a logit every product is run once, whatever it meets. The firm then competes as one product would whose
utility is ``log Σ exp(u)``, and its products divide what it wins by the softmax of their utilities.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg

from bayespolicy._arrays import Array, take
from bayespolicy.data.design import Design, space_of
from bayespolicy.data.products import Products
from bayespolicy.policy.contest import LineUps, Predictions
from bayespolicy.policy.expectation.gumbel_max import grid_size
from bayespolicy.policy.expectation.matches import logit_shares
from bayespolicy.policy.expectation.profiles import LARGEST_GRID
from bayespolicy.programs.program import Params
from bayespolicy.quantities.markets.seating import MarketSurface, Seating
from bayespolicy.quantities.profile_sets import count_profiles, weighted_profiles
from bayespolicy.uncertainty.functions import AFFORDABLE, SIZES, SampleAverage
from bayespolicy.uncertainty.population import Respondents, Sample

_PER_OPPONENT = 4  # sampled respondents, for each sampled opponent
_MOST_LISTED = 2**16  # sets of opponents


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class LineShares(MarketSurface):
    """Its outputs are the firm's flattened ``[line, product]`` shares, averaged over some sets of others.

    With a `grid`, each set holds one product, and there are `opponents` independent draws of it. With
    `lineups`, a row of `weights` is for the profiles of one label or, with a grid, says how that label's
    opponents are drawn.
    """

    lines: Products  # [line, product]
    own: Products  # [product]: they follow those of each line
    others: Products  # [set, product]
    weights: Array  # [label or 1, set]
    opponents: int = field(metadata={"static": True})
    grid: int = field(metadata={"static": True})  # points of the Gumbel-max quadrature; 0 lists the meetings
    lineups: LineUps | None

    def outputs(self, predictions: Predictions) -> Array:
        count, size, sets, rivals = self._shape
        if self.seating.orders:
            shares = self._shares(predictions["scores"], predictions["weights"])[:, : self._firm_size]
            return self._over_sets(shares.T.reshape(-1, count, sets)).T.ravel()
        ends = np.cumsum([count * size, len(self.own.levels), sets * rivals])
        new, own, other, none = jnp.split(predictions["scores"][0, :, 0], ends, axis=1)
        agents = predictions["weights"][0]
        if self._firm_size == 1:
            wins = self._wins(new, other, none, agents)
            return jnp.ones(len(wins)) @ wins
        firm = _beside(new.reshape(len(new), count, size), own)
        wins = self._wins(jax.nn.logsumexp(firm, axis=-1), other, none, agents)
        return jnp.tensordot(jnp.ones(len(wins)), wins[..., None] * jax.nn.softmax(firm), 1).ravel()

    @property
    def footprint(self) -> int:
        return super().footprint + self._meetings

    @property
    def work(self) -> int:
        return super().footprint * -(-self._n_tasks() // 1024) + self._meetings

    def _wins(self, firm: Array, other: Array, none: Array, agents: Array) -> Array:
        """``[agent, line]``: the firm's share times the agent's weight, from ``[agent, ·]`` utilities."""
        if self.grid:
            outside = none[:, 0] if self.seating.none else None
            match = logit_shares(firm, other, outside, agents, self.grid, 1 + self.opponents)
            if self.lineups is not None:  # summed over the agents, since a line is then one profile
                return match.wins_by_label(self.weights, self.lineups, self._labels)[None]
            return match.own.values(match.by_bin([self.weights[0]] * self.opponents))
        met = _beside(other.reshape(len(firm), *self._shape[2:]), none)
        if not met.shape[-1]:  # the lead would be infinite, and its derivative NaN
            return jnp.broadcast_to(agents[:, None], firm.shape)
        lead = firm[..., None] - jax.nn.logsumexp(met, axis=-1)[:, None]
        wins = jax.nn.sigmoid(lead) if self.program.link == "logit" else self.program.even + lead
        return agents[:, None] * self._over_sets(wins)

    def _over_sets(self, values: Array) -> Array:
        """The mean of ``[..., line, set]`` values."""
        if self.lineups is None:
            return values @ self.weights[0]
        return jnp.sum(values * jnp.asarray(self.weights)[self._labels], axis=-1)

    def _predict(self, params: Params) -> Predictions:
        def in_one_market(*parts: Array) -> Array:
            return jnp.concatenate([jax.lax.collapse(jnp.asarray(part), 0, -1) for part in parts])[None]

        def in_own_markets(new: Array, own: Array, others: Array) -> Array:
            parts = (new[:, None], own[None, None], others[None])
            whole = [jnp.broadcast_to(part, (len(new), len(others), *part.shape[2:])) for part in parts]
            return jax.lax.collapse(jnp.concatenate(whole, axis=2), 0, 2)

        arranged = in_own_markets if self.seating.orders else in_one_market
        return {"scores": self._logits(params, jax.tree.map(arranged, self.lines, self.own, self.others))}

    def _n_tasks(self) -> int:
        count, size, sets, rivals = self._shape
        if self.seating.orders:
            return count * sets * len(self.seating.orders)
        return len(self._seats(count * size + len(self.own.levels) + sets * rivals))

    @property
    def _shape(self) -> tuple[int, ...]:
        """The lines and the products in each, and then the sets and the products in each."""
        return *self.lines.levels.shape[:2], *self.others.levels.shape[:2]

    @property
    def _firm_size(self) -> int:
        return self._shape[1] + len(self.own.levels)

    @property
    def _labels(self) -> Array:
        return space_of(self.program.design).labels_of(self.lines.levels[:, 0])

    @property
    def _meetings(self) -> int:
        """The numbers that `outputs` passes over."""
        count, _, sets, _ = self._shape
        return self.population.size * ((self.grid**2 or count * sets) + count * (self._firm_size - 1))


def _beside(utilities: Array, common: Array) -> Array:
    """``[agent, group, product]`` utilities, with some ``[agent, product]`` ones added to every group."""
    return jnp.concatenate([utilities, common[:, None].repeat(utilities.shape[1], axis=1)], axis=-1)


@dataclass(frozen=True)
class Competition:
    """What a line meets, and who chooses."""

    respondents: Respondents
    seating: Seating
    design: Design  # with the blocks of any random opponents' distribution
    own: Products  # [product]: the firm's others
    rivals: Products  # [product]; none if the opponents are random
    opponents: int = 0  # how many are random
    cells: Sequence[np.ndarray] | np.ndarray = ()  # [label or 1, cell]: their distribution
    lineups: LineUps | None = None

    def surface(self, lines: Products, size: int, stream: int = 0, listed: bool = False) -> LineShares:
        """For ``[line, product]`` lines, with samples of a size. If `listed`, all opponents count."""
        others, weights = self._others(size, stream, listed)
        grid = 0
        if self.opponents and self.seating.is_logit:
            # Good profiles, and other draws, reach further than the random ones that were seen.
            needed = grid_size(1.5 * self.respondents.fit.structure.spread, 1 + self.opponents)
            if self.opponents > 1 or len(lines.levels) * weights.shape[1] > 4 * needed**2:
                grid = min(needed, LARGEST_GRID)
        if self.lineups is not None and not grid:
            members, chances = self.lineups
            weights = np.asarray(chances) @ (weights if self.seating.orders else weights[members[:, 0]])
        people = (self.seating.program, self.respondents.sample(size, stream).population, self.seating)
        return LineShares(*people, lines, self.own, others, weights, self.opponents, grid, self.lineups)

    def samples_opponents(self, size: int) -> bool:
        """Whether the sets of opponents are more than a sample of this size holds."""
        return self._sets > size // _PER_OPPONENT

    def can_list(self, lines: Products, size: int) -> bool:
        """Whether to value these lines against every set of opponents, in every draw, is quick."""
        if self._sets > _MOST_LISTED:
            return False
        work = self.surface(lines, size, listed=True).work * self.respondents.fit.posterior.size
        return work <= AFFORDABLE / 4

    def _others(self, size: int, stream: int, listed: bool) -> tuple[Products, np.ndarray]:
        """``[set, product]`` sets to meet, and their ``[source, set]`` weights."""
        if not self.opponents:
            return take(self.rivals, None), np.ones((1, 1))
        sources = self._sources
        most = self._sets
        if not listed and self.samples_opponents(size):
            most = -(-size // _PER_OPPONENT // len(sources))
        seed = (self.respondents.fit.seed, 4, stream)
        levels, chances = zip(
            *(weighted_profiles(self.design, cells, most, seed) for cells in sources), strict=True
        )
        return Products.at(self.design, np.concatenate(levels)), scipy.linalg.block_diag(*chances)

    @property
    def _sources(self) -> np.ndarray:
        """``[source, copy, cell]``: how sets are drawn. With a utility, they hold one profile."""
        cells = np.asarray(self.cells)
        if not self.seating.orders:
            return cells[:, None]
        return cells[[[0] * self.opponents] if self.lineups is None else self.lineups.members]

    @property
    def _sets(self) -> int:
        return sum(count_profiles(self.design, cells) for cells in self._sources) if self.opponents else 1


class Offers(SampleAverage):
    """The firm's shares with each of some ``[line, product]`` lines."""

    def __init__(self, competition: Competition, lines: Products) -> None:
        super().__init__(competition.respondents)
        self.competition = competition
        self.lines = lines
        self.listed = competition.can_list(lines, SIZES[1])

    def predictions(self, sample: Sample) -> LineShares:
        return self.competition.surface(self.lines, sample.size, sample.stream, self.listed)

    def samples_profiles(self, size: int) -> bool:
        return not self.listed and self.competition.samples_opponents(size)
