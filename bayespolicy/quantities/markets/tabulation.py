"""A utility of main effects and pairs, written out so that it can be worked out without its program.

Each factor has knots: its levels or, if it is numeric, values between which utility is interpolated. A
product has a weight ``x_i`` on each knot. Against the anchor, which has the first knot of every factor::

    utility = Σ_i main_i x_i + Σ_ij pair_ij x_i x_j

A table holds those coefficients for a simulated population, in some of the posterior draws.
"""

import itertools
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from bayespolicy._arrays import Array, evenly_spaced, finite_rows, joined, n_rows, take
from bayespolicy._errors import InputError
from bayespolicy.data import limits
from bayespolicy.data.design import Design, space_of
from bayespolicy.data.products import Products
from bayespolicy.data.tasks import shows_factor
from bayespolicy.inference.fitted import Fitted
from bayespolicy.inference.posterior import usable_draws
from bayespolicy.policy.contest import Predictions
from bayespolicy.programs.program import Params
from bayespolicy.programs.structure import interactions, probes
from bayespolicy.quantities.markets.seating import MarketSurface, Seating, seating_for
from bayespolicy.quantities.markets.shares import MarketShares, Shares
from bayespolicy.uncertainty.engine import refined
from bayespolicy.uncertainty.functions import SIZES
from bayespolicy.uncertainty.population import Population
from bayespolicy.uncertainty.predictions import Predictor, predictor_for

_RESTS = 12  # random profiles in which a numeric factor's curve is tried
_KNOTS = (5, 9, 17, 33)
_TRIED = 65  # values; among them are all those knots
_INTERPOLATION_ERROR = 0.004  # of utility, which moves a share by at most a quarter of that
_AGENTS = 256  # in each draw, if they are sampled
_DRAWS = (200, 1000)  # the least and the most
_NUMBERS = 2**20  # in the draws of all groups, if the least draws allow it
_POOLED = 2**15  # pairs of a draw and an agent that stand for the mean over all


class Knots(NamedTuple):
    """Those of a numeric factor."""

    values: np.ndarray
    form: str  # "line": linear everywhere; "curve": interpolated within them; "steps": known only at them


class Table(NamedTuple):
    """Coefficients by term, and the agents' weights."""

    own: np.ndarray  # [draw, agent, term]: the main effects, any "none", and any pairs of the agents' own
    shared: np.ndarray  # [draw, term]: the other pairs
    weights: np.ndarray  # [draw, agent]


class Tables(NamedTuple):
    """Those of some people."""

    estimate: Table  # its weights sum to 1 over all its draws
    draws: Table
    coarser: bool  # the draws have fewer agents, so only their spread can be trusted


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Coefficients(MarketSurface):
    """Its predictions are one draw's row of a `Table`."""

    singles: Products  # the anchor, and then the products that differ from it in one factor
    doubles: Products  # the anchor, and then those that differ in two
    parents: Array  # as in `Probes`
    shares_pairs: bool = field(metadata={"static": True})

    def _predict(self, params: Params) -> Predictions:
        singles = self._logits(params, take(self.singles, None))[0, :, 0]
        if not self.parents.size:
            return {"own": singles[:, 1:], "shared": jnp.zeros(0)}
        agents = take(self.population.agents, slice(1 if self.shares_pairs else None))
        some = replace(self, population=replace(self.population, agents=agents))
        doubles = some._logits(params, take(self.doubles, None))[0, :, 0, 1 : len(self.doubles.levels)]
        pairs = interactions(self.parents, singles[:, : len(self.singles.levels)], doubles)
        if self.shares_pairs:
            return {"own": singles[:, 1:], "shared": pairs[0]}
        return {"own": jnp.hstack([singles[:, 1:], pairs]), "shared": jnp.zeros(0)}

    def _n_tasks(self) -> int:
        return len(self._seats(len(self.singles.levels) + len(self.doubles.levels) * (not self.shares_pairs)))


class Tabulation:
    """The knots and the terms of a fit's utility, for markets like one. Refuses a model that has none."""

    def __init__(self, market: Shares) -> None:
        self.fit = fit = market.fit
        self.seating = _seating(market)
        design = fit.data.design
        sample = market.respondents.sample(SIZES[0]).population
        given = market.products
        self.knots = {f: self._knots(sample, f, given.values(design, f)) for f in design.numeric}
        sizes = [
            len(self.knots[f].values if f in self.knots else labels) for f, labels in design.levels.items()
        ]
        self.probes = probes(design, tuple(sizes))
        self.mains = [(f, knot) for f, size in enumerate(sizes) for knot in range(1, size)]
        self.pairs = [
            (i, j)
            for i, j in itertools.combinations(range(len(self.mains)), 2)
            if fit.structure.pairs != "none" and self.mains[i][0] != self.mains[j][0]
        ]

    def tables(self, market: Shares, groups: int) -> Tables:
        """For a market's people, who are one of so many `groups`. The estimate has the sample of `shares`."""
        halved = min(groups, 2)
        few = market.respondents.population(_AGENTS // halved)
        present = _present(few)
        own_pairs = len(self.pairs) * (self.fit.structure.pairs == "own")
        width = len(present) * (len(self.mains) + 1 + own_pairs) + len(self.pairs)
        count = int(np.clip(_NUMBERS // (groups * width), *_DRAWS))
        remedy = "Fit a model with fewer interactions, or offer fewer groups, with `by`."
        limits.enforce("Numbers in the simulator", groups * count * width, limits.SIMULATOR, remedy)
        draws = _table(self._predictor(few).predict(self._some_draws(count)), present[None])
        many = refined(market, market.ladder(), None)[0].predictor.surface.population
        predictor = self._predictor(many)
        if predictor.integrates_first:
            estimate = self._pooled(predictor, _POOLED // halved)
        else:
            estimate = _table(take(predictor.estimate, None), _present(many)[None])
        return Tables(estimate, take(draws, finite_rows(draws)), few.sampled)

    def _pooled(self, predictor: Predictor, size: int) -> Table:
        """The mean over draws and agents, with a few agents in each draw, who take turns."""
        draws = self._some_draws(_DRAWS[1])
        present = _present(predictor.surface.population)
        each = min(-(-max(size, len(present)) // n_rows(draws)), len(present))
        turns = np.arange(n_rows(draws) * each).reshape(-1, each) % len(present)
        pieces = np.array_split(np.arange(len(turns)), -(-len(turns) * len(present) // _NUMBERS))
        parts = (_table(predictor.predict(take(draws, rows)), present[turns[rows]]) for rows in pieces)
        table = joined(parts)
        usable = finite_rows(table)
        table, turns = take((table, turns), usable)
        weights = table.weights / np.bincount(turns.ravel())[turns]
        return table._replace(weights=weights / weights.sum())

    def _some_draws(self, most: int) -> Params:
        usable = usable_draws(self.fit.draws)
        return take(self.fit.draws, usable[evenly_spaced(len(usable), most)])

    def _predictor(self, population: Population) -> Predictor:
        singles = self._products(self.probes.singles)
        doubles = self._products(np.vstack([self.probes.singles[:1], self.probes.doubles[: len(self.pairs)]]))
        parents = self.probes.parents[:, : len(self.pairs)]
        shares_pairs = self.fit.structure.pairs != "own"
        surface = Coefficients(
            self.seating.program, population, self.seating, singles, doubles, parents, shares_pairs
        )
        return predictor_for(self.fit, surface, True)

    def _products(self, knots: np.ndarray) -> Products:
        """From ``[product, factor]`` numbers of knots."""
        design = self.fit.data.design
        products = Products.at(design, knots * ~np.isin(design.factors, list(self.knots)))
        for factor, own in self.knots.items():
            products = products.with_values(design, factor, own.values[knots[:, design.factor_index(factor)]])
        return products

    def _knots(self, sample: Population, factor: str, given: np.ndarray) -> Knots:
        """The fewest from which a numeric factor's utility can be had, over all its values so far."""
        tasks = self.fit.data.tasks
        levels = np.unique(tasks.design.numeric[factor])
        known = np.concatenate([levels, given, tasks.numeric[factor][shows_factor(tasks, factor)]])
        low, high = known.min(), known.max()
        high += high == low
        tried = np.union1d(np.linspace(low, high, _TRIED), levels)
        values = np.array([2 * low - high, *tried, 2 * high - low])
        utilities = _curves(self.fit, self.seating, sample, factor, values)
        slopes = np.diff(utilities[:, [0, 1, -2, -1]]) / (high - low)
        straight = utilities[:, 1:2] + slopes[:, 1:2] * (values - low)
        if np.allclose(utilities, straight, rtol=0, atol=1e-9 * np.nanmax(np.abs(utilities))):
            return Knots(np.array([low, high]), "line")
        utilities = utilities[:, 1:-1][finite_rows(utilities[:, 1:-1])]
        for count in _KNOTS:
            knots = np.union1d(np.linspace(low, high, _TRIED)[:: (_TRIED - 1) // (count - 1)], levels)
            weights = np.array([np.interp(tried, knots, unit) for unit in np.eye(len(knots))])
            errors = utilities[:, np.searchsorted(tried, knots)] @ weights - utilities
            if len(errors) and np.sqrt(np.mean(errors**2, axis=0)).max() <= _INTERPOLATION_ERROR:
                return Knots(knots, "curve")
        return Knots(np.union1d(levels, given), "steps")


def _seating(market: Shares) -> Seating:
    """For a market of any size."""
    fit = market.fit
    name = fit.program.model.name
    try:
        seating = seating_for(fit, fit.program.study_outcome.alternatives + 1, market.none)
    except InputError:
        seating = None
    if seating is None or not seating.is_logit or not fit.program.study_outcome.compares:
        reason = "is no logit of choices in which each product has a utility of its own, whatever it meets"
    elif fit.structure.pairs is None:
        reason = "has a utility that is more than main effects and interactions of pairs of factors"
    else:
        return seating.meeting(market.seating.program.status_quo)
    raise InputError(
        f"The simulator cannot serve the model {name}, which {reason}. Use `shares` for each scenario, or "
        "fit `Logit`, `Hierarchical` or `Mixture`."
    )


def _curves(fit: Fitted, seating: Seating, sample: Population, factor: str, values: np.ndarray) -> np.ndarray:
    """``[case, value]``: utilities along a numeric factor, for some draws, agents and random profiles."""
    design: Design = fit.data.design
    space = space_of(design)
    rests = space.sample(np.random.default_rng(0), (_RESTS,))
    if space.label is not None:  # each may have a curve of its own
        rests = np.resize(rests, (max(_RESTS, len(space.applies)), len(design.factors)))
        rests[:, space.label] = np.arange(len(rests)) % len(space.applies)
    products = Products.at(design, rests.repeat(len(values), axis=0))
    products = products.with_values(design, factor, np.tile(values, len(rests)))
    market = jax.tree.map(lambda *parts: np.concatenate(parts), Products.at(design, rests[:1]), products)
    surface = MarketShares(seating.program, sample, seating, market)
    scores = predictor_for(fit, surface, for_draws=False).predict(fit.pilot)["scores"]
    return scores[..., 1 : 1 + len(products.levels)].reshape(-1, len(values))


def _present(population: Population) -> np.ndarray:
    """The agents who stand for anybody."""
    types = np.bincount(population.types, population.shares[0])
    return np.flatnonzero(np.outer(types, population.classes[0]))


def _table(predictions: Predictions, agents: np.ndarray) -> Table:
    """For some ``[draw or 1, agent]`` agents."""
    draws = np.arange(n_rows(predictions))[:, None]
    own, weights = predictions["own"][draws, agents], predictions["weights"][:, 0][draws, agents]
    return Table(own, predictions["shared"], weights)
