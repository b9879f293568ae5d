"""The equilibrium as a quantity: solved in every draw, and differentiated at the estimate.

Let ``F(p, θ)`` be the marginal profits of the prices that can move. By the implicit function theorem::

    ∂p/∂θ = −(∂F/∂p)⁻¹ ∂F/∂θ

The search for deviations needs demand at any prices, so at the estimate it is run on the fit's central draws
together. Newton's steps then take its answer to the root of the estimate of ``F``. If respondents are
sampled, every search is run on the first sample, and only Newton's last steps on any larger one.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import numpy as np

from bayespolicy._arrays import batch_size, finite_rows, joined, n_rows, take
from bayespolicy._errors import InputError
from bayespolicy._progress import progress_bar
from bayespolicy.data.design import space_of
from bayespolicy.programs.program import Params
from bayespolicy.quantities.markets.bertrand import Firms, PriceGame, Solution, Tangent
from bayespolicy.quantities.markets.profits import Profits
from bayespolicy.quantities.markets.shares import Shares
from bayespolicy.uncertainty.agreement import Compared
from bayespolicy.uncertainty.estimates import Estimates
from bayespolicy.uncertainty.functions import SIZES, Evaluation, SampleAverage
from bayespolicy.uncertainty.plans import Check, Plan
from bayespolicy.uncertainty.population import Sample
from bayespolicy.uncertainty.predictions import Predictor, require_finite

_PROBED = 9  # prices at which a utility is tested for being linear
_AT_A_TIME = 500  # draws
_NEWTON_STEPS = 8
_CLOSE = 1e-4  # of the unit of price: a last step, which leaves about its square
_DISTINCT = 0.01  # of the unit of price: equilibria that differ by more are two


class Solved(NamedTuple):
    """The equilibrium of the central draws together, any others that they have, and that of each draw."""

    central: Solution
    others: np.ndarray  # [equilibrium, product]
    draws: Solution


class Equilibrium(SampleAverage):
    """Its outputs are the prices, then the shares, then the profits; NaN where no equilibrium was found."""

    _first: Evaluation  # on the first sample

    def __init__(self, market: Shares, price: str, firms: Firms, low: np.ndarray, high: np.ndarray) -> None:
        super().__init__(market.respondents)
        self.market = market
        self.price = price
        self.firms = firms
        self.low = low
        self.high = high
        self.checked = 2 * len(low)  # the shares and the marginal profits
        self._unit = space_of(self.fit.data.design).standardisation[price][1]
        self._guess = np.clip(market.products.values(self.fit.data.design, price), low, high)

    def predictions(self, sample: Sample) -> Profits:
        return self._profits(sample, self._guess, self._is_linear)

    def trial(self, plans: Sequence[Plan], previous: Evaluation | None) -> tuple[Evaluation, Check]:
        """Samples are checked near the equilibrium."""
        if previous is None:
            self._first = self._on_sample(plans[0].agents, 0)
            near = self._central.stationary(np.zeros(1, dtype=int), self._guess[None], self.low, self.high)
            self._guess = near.prices[0]
        return super().trial(plans, previous)

    def in_draws(self, point: Evaluation, label: str, progress: bool) -> Solved:  # type: ignore[override]
        starts = np.stack([self._guess, self.low, self.high])
        ends = self._central.solve(np.zeros(len(starts), dtype=int), starts)
        central = take(ends, ends.found.argmax())
        require_finite(central.shares)
        self._require_minded(central.prices)
        differs = np.abs(ends.prices - central.prices).max(axis=1) > _DISTINCT * self._unit
        parts = []
        with progress_bar(label, self.fit.posterior.size, progress) as bar:
            for game, draws in self._games(self._first.predictor):
                parts.append(game.solve(draws, np.tile(central.prices, (len(draws), 1))))
                bar.update(len(draws))
        solutions = self._refined(point, joined(parts)) if self._has_grown(point) else joined(parts)
        return Solved(central, ends.prices[ends.found & differs], solutions)

    def estimates(self, point: Evaluation, solved: Solved) -> Estimates:  # type: ignore[override]
        size = len(self.low)
        basis = self.fit.basis
        draws = self._outputs(solved.draws.prices, solved.draws.shares)
        draws[~solved.draws.found] = np.nan
        if not solved.central.found:
            return replace(Estimates.known(np.full(3 * size, np.nan), basis), draws=draws)
        prices = solved.central.prices
        for _ in range(_NEWTON_STEPS):
            tangent, influence = self._linearised(point, prices)
            step = self._central.steps(take(tangent, None), prices[None], self.low, self.high)[0][0]
            prices = np.clip(prices + step, self.low, self.high)
            if np.abs(step).max() <= _CLOSE * self._unit:
                break
        free = (self.low + _CLOSE**2 * self._unit < prices) & (prices < self.high - _CLOSE**2 * self._unit)
        value = self._outputs(prices, tangent.shares + tangent.slopes @ step)
        estimates = Estimates(value, self._jacobian(tangent, prices, free) @ influence, draws, basis)
        return estimates.without_delta(np.pad(~free & (self.low < self.high), (0, 2 * size)))

    def compared(self, point: Evaluation, estimates: Estimates) -> Compared:
        """Draws that have no equilibrium are reported on their own."""
        return Compared(replace(estimates, draws=estimates.draws[finite_rows(estimates.draws)]))

    def _outputs(self, prices: np.ndarray, shares: np.ndarray) -> np.ndarray:
        return np.concatenate([prices, shares, self.firms.margins(prices) * shares], axis=-1)

    def _jacobian(self, tangent: Tangent, prices: np.ndarray, free: np.ndarray) -> np.ndarray:
        """Of the outputs, by the shares and the marginal profits at given prices."""
        size = len(prices)
        of_prices = np.zeros((size, 2 * size))
        of_prices[:, size:][np.ix_(free, free)] = -np.linalg.pinv(tangent.curvature[np.ix_(free, free)])
        of_shares = np.eye(size, 2 * size) + tangent.slopes @ of_prices
        by_price = self.firms.per_unit * tangent.shares[:, None] * of_prices
        return np.vstack([of_prices, of_shares, by_price + self.firms.margins(prices)[:, None] * of_shares])

    def _linearised(self, point: Evaluation, prices: np.ndarray) -> tuple[Tangent, np.ndarray]:
        """At the estimate, with the influence of the shares and the marginal profits.

        A pass over the draws is made on the first sample, whose error in the pilot is then taken off.
        """
        corrects = self._has_grown(point) and self.fit.posterior.gaussian is None
        moved = self._moved(self._first if corrects else point, prices)
        value, influence = moved.predictor.linearised(moved.functional)
        if corrects:
            both = (self._moved(point, prices), moved)
            fine, rough = (each.predictor.outputs(each.functional, self.fit.pilot) for each in both)
            value = value + (fine - rough)[finite_rows((fine, rough))].mean(axis=0)
        size = len(prices)
        shares, marginal, slopes, curvature = np.split(value, np.cumsum([size, size, size**2]))
        tangent = Tangent(shares, marginal, slopes.reshape(size, size), curvature.reshape(size, size))
        return tangent, influence[: 2 * size]

    def _moved(self, point: Evaluation, prices: np.ndarray) -> Evaluation:
        """To other prices. A linear utility keeps the predictions that were made."""
        if self._is_linear:
            return point.reread(prices=prices)
        return point.replaced(centre=prices, prices=prices)

    def _refined(self, point: Evaluation, rough: Solution) -> Solution:
        """On a larger sample. A last step of a standard deviation leaves a small part of one."""
        slack = rough.prices[rough.found].std(axis=0) if rough.found.any() else np.zeros(len(self.low))
        parts = []
        for game, draws in self._games(point.predictor):
            parts.append(game.refine(draws, take(rough, slice(len(draws))), slack))
            rough = take(rough, slice(len(draws), None))
        return joined(parts)

    def _has_grown(self, point: Evaluation) -> bool:
        return point.predictor.surface.population.size > self._first.predictor.surface.population.size

    def _profits(self, sample: Sample, prices: np.ndarray, is_linear: bool) -> Profits:
        degree = 1 if is_linear else 2
        return Profits(*self.market.seated(sample), prices, self.price, degree, self.firms, prices)

    @cached_property
    def _is_linear(self) -> bool:
        if not self.market.seating.is_logit:
            return False
        probe = Evaluation.of(self.fit, self._profits(self.respondents.sample(SIZES[0]), self.low, True))
        count = n_rows(self.fit.pilot)
        prices = np.linspace(self.low, self.high, _PROBED).repeat(count, axis=0)
        draws = np.tile(np.arange(count), _PROBED)
        utilities = _in_draws(probe.predictor, self.fit.pilot, Profits.utilities, draws, prices)
        utilities = utilities.reshape(_PROBED, -1)
        return bool(np.abs(np.diff(utilities, 2, axis=0)).max() <= 1e-10 * np.abs(utilities).max())

    def _games(self, predictor: Predictor) -> Iterator[tuple[PriceGame, np.ndarray]]:
        """For all the draws in order, so few at a time that their deviations fit in memory."""
        length = batch_size(len(self.low) ** 3, _AT_A_TIME)
        for rows in predictor.chunks() if self._is_linear else [self.fit.draws]:
            game = self._game(partial(_in_draws, predictor, rows))
            for draws in np.split(np.arange(n_rows(rows)), range(length, n_rows(rows), length)):
                yield game, draws

    def _rows(self, draws: Params) -> Params:
        """Some draws, as `Profits` takes them."""
        return self._first.predictor.predict(draws) if self._is_linear else draws

    def _game(self, run: Callable[..., Any]) -> PriceGame:
        demand = (partial(run, Profits.tangent), partial(run, Profits.along))
        return PriceGame(self.firms, self.low, self.high, self._unit, *demand)

    @cached_property
    def _central(self) -> PriceGame:
        return self._game(partial(_in_mean, self._first.predictor, self._rows(self.fit.central)))

    def _require_minded(self, prices: np.ndarray) -> None:
        """Refuse prices that only the bounds hold down, if they may have no effect on demand."""
        count = n_rows(self.fit.pilot)
        given = (self._rows(self.fit.pilot), Profits.tangent, np.arange(count), np.tile(prices, (count, 1)))
        slopes = _in_draws(self._first.predictor, *given).slopes.diagonal(axis1=1, axis2=2)
        sign = np.sign(self.firms.per_unit)
        losses = -sign * slopes @ (self.low < self.high)
        at_most = np.allclose(prices, self.high if sign > 0 else self.low, rtol=0, atol=_CLOSE * self._unit)
        if not losses.any() or (at_most and np.nanmean(losses) <= 2 * np.nanstd(losses)):
            raise InputError(
                f"The fit does not show that anybody minds {self.price!r}: products may lose no share as "
                "their margins rise, so prices would rise without end. Check that this factor is the price, "
                f"that a program reads `tasks.numeric[{self.price!r}]`, and that buyers have another choice."
            )


def _in_draws(predictor: Predictor, rows: Params, method: Any, draws: np.ndarray, *rest: np.ndarray) -> Any:
    """A method in some of the `rows`, by number. A row may be wanted many times, so few are held at once."""
    pieces = (slice(first, first + _AT_A_TIME) for first in range(0, len(draws), _AT_A_TIME))
    return joined(predictor.applied(method, take(dict(rows), draws[i]), *take(rest, i)) for i in pieces)


def _in_mean(predictor: Predictor, rows: Params, method: Any, draws: np.ndarray, *rest: np.ndarray) -> Any:
    """`_in_draws`, with the mean over all the rows in the place of each draw."""
    count = n_rows(rows)
    each = np.arange(len(draws)).repeat(count)
    found = _in_draws(predictor, rows, method, np.tile(np.arange(count), len(draws)), *take(rest, each))

    def mean(values: np.ndarray) -> np.ndarray:
        by_row = np.ma.masked_invalid(values.reshape(len(draws), count, *values.shape[1:]))
        return by_row.mean(axis=1).filled(np.nan)

    return jax.tree.map(mean, found)
