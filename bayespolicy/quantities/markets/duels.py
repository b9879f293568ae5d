"""Willingness to pay: the rise in price that uses up a level's advantage in shares.

A profile with a level, at the mean price plus ``x``, meets the same profile with the baseline level at the
mean price. Let ``D(x, θ)`` be the difference between their shares, averaged over the respondents and over the
rest of the profile. Willingness to pay is the root of ``D`` nearest to 0, and by the implicit function
theorem::

    ∂x/∂θ = −(∂D/∂θ) / (∂D/∂x)

That is a ratio, and by Fieller's theorem a ratio's interval is unbounded when that of its denominator, the
effect of price, includes 0.

References
----------
Fieller (1954). Some problems in interval estimation. Journal of the Royal Statistical Society B 16(2),
175-185.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from bayespolicy._arrays import Array, repeated, take
from bayespolicy._errors import InputError, WarningRecord
from bayespolicy.data.design import space_of
from bayespolicy.data.products import Products
from bayespolicy.policy.contest import Predictions
from bayespolicy.programs.program import Params
from bayespolicy.quantities.markets.roots import nearest_roots
from bayespolicy.quantities.markets.seating import MarketSurface, count_profiles, duel_of, weighted_profiles
from bayespolicy.uncertainty.functions import AFFORDABLE, SIZES, Estimated, Simulator
from bayespolicy.uncertainty.predictions import Predictor

_PROBED_RISES = (-20.0, -1.3, 0.7, 20.0)  # in standard deviations of the price, as all rises here
_NEWTON_STEPS = 8
_SETTLED = 1e-7
_LISTED = 2**12  # the most rests of a profile that are listed


class Comparison(NamedTuple):
    """A level, and its baseline."""

    factor: str
    cells: np.ndarray  # [cell]: the distribution of the profiles that have the level
    baseline: int  # the level's index
    values: tuple[float, float] | None = None  # in place of the two levels, for a numeric factor


class Willingness(NamedTuple):
    """What was found for each comparison."""

    amount: Estimated  # in the price's units; NaN where there is no root
    price_effect: Estimated  # the mean slope of the logit
    ignored: np.ndarray  # the program does not read the exact value of the factor that is compared
    integration_error: float
    warnings: list[WarningRecord]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Duels(MarketSurface):
    """Its ``scores[order, kind, 2, duel]`` are the first profile's logit at the `centre`, and its slope.

    Its outputs, from that tangent, are ``D``, ``∂D/∂x`` and the price's effect, each for all comparisons.
    """

    products: Products  # [duel, 2], at the mean price
    comparison: Array  # [duel]: the one that each serves
    weights: Array  # [duel], with a sum of 1 in each comparison
    centre: Array  # [comparison]: the rise at which the program is run
    offset: Array  # [comparison]: the further rise at which outputs are wanted
    price: str = field(metadata={"static": True})

    def outputs(self, predictions: Predictions) -> Array:
        gap, slope = jax.jvp(
            lambda x: self.gap(predictions, x), (self.offset,), (jnp.ones_like(self.offset),)
        )
        effect = predictions["weights"][0] @ predictions["scores"][:, :, 1].mean(axis=0)
        return jnp.concatenate([gap, slope, self._averaged(effect)])

    def gap(self, predictions: Predictions, offset: Array) -> Array:
        """``D`` along the tangent."""
        scores = predictions["scores"]
        return self._gap(scores[:, :, 0] + scores[:, :, 1] * offset[self.comparison], predictions["weights"])

    def exact_gap(self, params: Params, rise: Array) -> Array:
        """``D`` from the program itself."""
        return self._gap(self._logit(params, rise), self.population.weights(self.program, params))

    def _predict(self, params: Params) -> Predictions:
        tangent = jax.jvp(lambda x: self._logit(params, x), (self.centre,), (jnp.ones_like(self.centre),))
        return {"scores": jnp.stack(tangent, axis=2)}

    def _logit(self, params: Params, rise: Array) -> Array:
        design = self.program.design
        mean, sd = space_of(design).standardisation[self.price]
        prices = mean + sd * rise[self.comparison]
        grid = np.array(design.numeric[self.price])
        # As in `nearest`, a price midway between two levels has the lower.
        level = jnp.abs(prices[:, None] - grid - 1e-9 * sd).argmin(axis=1).astype(jnp.int32)
        levels = jnp.asarray(self.products.levels).at[:, 0, design.factor_index(self.price)].set(level)
        exact = jnp.asarray(self.products.exact).at[:, 0, list(design.numeric).index(self.price)].set(prices)
        logits = self._logits(params, Products(levels, exact))  # type: ignore[arg-type]
        return logits[..., 0] - logits[..., 1]

    def _gap(self, logit: Array, weights: Array) -> Array:
        gaps = jnp.tanh(logit / 2) if self.program.link == "logit" else 2 * logit
        return self._averaged(weights[0] @ gaps.mean(axis=0))

    def _averaged(self, values: Array) -> Array:
        return jax.ops.segment_sum(self.weights * values, self.comparison, len(self.centre))

    def _n_tasks(self) -> int:
        return 2 * len(self.weights) * len(self._seats(2))


def find_willingness(simulator: Simulator, price: str, comparisons: Sequence[Comparison]) -> Willingness:
    """Solve at the estimate and in every draw."""
    design = simulator.fit.data.design
    parameters = simulator.parameters
    rests = [count_profiles(design, comparison.cells) for comparison in comparisons]
    probed = _duels(simulator, price, comparisons, SIZES[0], SIZES[0], 0)
    shape = _probe(simulator, probed, comparisons)
    work = probed.work / len(probed.weights) * sum(rests) * parameters.size
    listed = max(rests) <= _LISTED and work <= AFFORDABLE / (1 if shape.linear else 16)

    def most(size: int) -> int:
        return 1 if shape.rests_alike else _LISTED if listed else size

    first = _duels(simulator, price, comparisons, SIZES[0], most(SIZES[0]), 0)
    guess = np.nan_to_num(_typical(_roots_in(simulator, first, simulator.central)))

    def build(size: int, stream: int) -> Duels:
        return replace(_duels(simulator, price, comparisons, size, most(size), stream), centre=guess)

    def samples_profiles(size: int) -> bool:
        return not shape.rests_alike and max(rests) > most(size)

    refinement = simulator.refined(build, SIZES[0], samples_profiles, slice(len(comparisons)))
    duels = build(refinement.size, 0)
    if shape.linear:
        start = np.zeros(len(comparisons))
        duels = replace(duels, centre=start)
        chunks = Predictor(parameters, duels, for_draws=True).chunks()
        draws = np.concatenate([_roots_along(simulator, duels, rows) for rows in chunks])
    else:
        draws = _roots_in(simulator, duels, parameters.draws)
        start = _typical(
            draws if parameters.gaussian is None else _roots_in(simulator, duels, simulator.central)
        )
    estimate, settled, found = _solve_estimate(simulator, duels, start, shape.linear)
    gap, slope, effect = (take(found, (..., part)) for part in np.split(np.arange(3 * len(estimate)), 3))
    sd = space_of(design).standardisation[price][1]
    with np.errstate(divide="ignore", invalid="ignore"):
        scale = np.where(settled, sd / np.abs(slope.estimate), np.nan)
    amount = Estimated(sd * estimate, scale * gap.se, sd * draws)
    error = float(np.nan_to_num(refinement.errors * scale).max())
    return Willingness(amount, effect, shape.ignored, error, refinement.warnings + simulator.warnings(gap))


class _Shape(NamedTuple):
    """The shortcuts that hold in a few draws."""

    linear: bool  # a duel's logit is linear in the price, so one tangent serves for all rises
    rests_alike: bool  # the rest of the profile does not matter, so one will do
    ignored: np.ndarray  # as in `Willingness`


def _probe(simulator: Simulator, duels: Duels, comparisons: Sequence[Comparison]) -> _Shape:
    draws = dict(simulator.rough)

    def tangents(**changes: Any) -> np.ndarray:
        """``[2, draw, order, kind, duel]``."""
        return np.moveaxis(simulator.mapped(_scores, replace(duels, **changes), draws), 3, 0)

    logit, slope = tangents()
    if not np.nan_to_num(slope).any():
        raise InputError(
            f"The model's predictions do not move with the exact value of {duels.price!r}, so no rise in it "
            f"makes up for a level. A program must read `tasks.numeric[{duels.price!r}]`."
        )

    def same(values: np.ndarray, others: np.ndarray | float) -> Any:
        return np.isclose(values, others, rtol=1e-8, atol=1e-8 * np.nanmax(np.abs(slope))).all(axis=(0, 1, 2))

    leader = np.searchsorted(duels.comparison, duels.comparison)
    linear = rests_alike = True
    for rise in (0.0, *_PROBED_RISES):
        moved, _ = tangents(centre=np.full(len(comparisons), rise))
        linear &= same(moved, logit + rise * slope).all()
        defined = np.nan_to_num(moved)
        rests_alike &= same(defined, defined[..., leader]).all()
    ignored = np.array([comparison.values is not None for comparison in comparisons])
    if ignored.any():
        levels = duels.products.levels[:, [1, 1]]
        only_exact, _ = tangents(products=duels.products._replace(levels=levels))
        ignored &= np.bincount(duels.comparison, ~same(only_exact.mean(axis=1, keepdims=True), 0.0)) == 0
    return _Shape(bool(linear), bool(rests_alike), ignored)


def _duels(
    simulator: Simulator, price: str, comparisons: Sequence[Comparison], size: int, most: int, stream: int
) -> Duels:
    design = simulator.fit.data.design
    parts = []
    chances = []
    for comparison in comparisons:
        levels, weights = weighted_profiles(design, comparison.cells, most, (simulator.fit.seed, 3, stream))
        levels = levels.repeat(2, axis=1)
        levels[:, 1, design.factor_index(comparison.factor)] = comparison.baseline
        pairs = Products.at(design, levels).with_values(
            design, price, space_of(design).standardisation[price][0]
        )
        if comparison.values is not None:
            pairs = pairs.with_values(design, comparison.factor, np.array(comparison.values))
        parts.append(pairs)
        chances.append(weights)
    products = Products(*map(np.concatenate, zip(*parts, strict=True)))
    market = duel_of(simulator.fit)
    zeros = np.zeros(len(comparisons))
    population = simulator.population(size, stream)
    served = np.repeat(np.arange(len(chances)), [len(weights) for weights in chances])
    return Duels(
        market.program, population, market, products, served, np.concatenate(chances), zeros, zeros, price
    )


def _solve_estimate(
    simulator: Simulator, duels: Duels, start: np.ndarray, linear: bool
) -> tuple[np.ndarray, np.ndarray, Estimated]:
    """The roots, whether ``D`` is smooth and 0 at each, and the outputs there."""
    duels = replace(duels, centre=np.nan_to_num(start))
    for _ in range(_NEWTON_STEPS):
        predictor = Predictor(simulator.parameters, duels, for_draws=True)
        offset = _roots_along(simulator, duels, repeated(predictor.estimate(), 1))[0]
        offset[np.isnan(start)] = np.nan
        settled = np.isfinite(offset) if linear else np.abs(offset) < _SETTLED
        if linear or (settled | np.isnan(offset)).all():
            break
        duels = replace(duels, centre=duels.centre + np.nan_to_num(offset))
    duels = replace(duels, centre=np.where(settled, duels.centre, np.nan_to_num(start)))
    offset = np.where(settled, offset, 0.0)
    # With respondents' own variables D's estimate may be its mean over draws, whose root is a little off.
    for _ in range(_NEWTON_STEPS):
        found = simulator.estimated(replace(duels, offset=offset))
        gap, slope, _effect = np.split(found.estimate, 3)
        step = np.divide(gap, slope, out=np.zeros_like(gap), where=settled & (slope != 0))
        offset = offset - step
        if not (np.abs(gap) > _SETTLED + 0.01 * found.se[: len(gap)])[settled].any():
            break
    return np.where(settled, duels.centre + offset, np.nan if linear else start), settled, found


def _roots_in(simulator: Simulator, duels: Duels, draws: Params) -> np.ndarray:
    """``[draw, comparison]``, running the program at every step."""
    shape = (len(next(iter(draws.values()))), len(duels.centre))
    return nearest_roots(
        lambda rows, x: simulator.mapped(_exact_gap, duels, (take(dict(draws), rows), x)), shape
    )


def _roots_along(simulator: Simulator, duels: Duels, tangents: Predictions) -> np.ndarray:
    """``[draw, comparison]`` offsets, from each draw's predictions."""
    shape = (len(tangents["weights"]), len(duels.centre))
    return nearest_roots(
        lambda rows, x: simulator.mapped(_tangent_gap, duels, (take(tangents, rows), x)), shape
    )


def _typical(roots: np.ndarray) -> np.ndarray:
    """The median over draws, or NaN where none has a root."""
    return np.asarray(np.ma.median(np.ma.masked_invalid(roots), axis=0).filled(np.nan))


def _scores(_: None, shared: tuple[Duels, Params], params: Params) -> Array:
    duels, fixed = shared
    return duels({**fixed, **params})["scores"]


def _exact_gap(_: None, shared: tuple[Duels, Params], row: tuple[Params, Array]) -> Array:
    duels, fixed = shared
    params, rise = row
    return duels.exact_gap({**fixed, **params}, rise)


def _tangent_gap(_: None, shared: tuple[Duels, Params], row: tuple[Predictions, Array]) -> Array:
    return shared[0].gap(*row)
