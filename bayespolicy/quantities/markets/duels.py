"""Willingness to pay: the rise in price that uses up a level's advantage in shares.

A profile with a level, at the mean price plus ``x``, meets the same profile with the baseline level at the
mean price. Let ``D(x, θ)`` be the difference between their shares, averaged over the respondents and over the
rest of the profile. Willingness to pay is the root of ``D`` nearest to 0, and by the implicit function
theorem::

    ∂x/∂θ = −(∂D/∂θ) / (∂D/∂x)

That is a ratio, and by Fieller's theorem a ratio's interval is unbounded when that of its denominator, the
effect of price, includes 0.

For another numeric factor ``v``, the amount per unit is a slope, ``−(∂D/∂v) / (∂D/∂x)`` where the two
profiles are alike. It is found as the root of ``D(εx, εv) / ε``, with the two small steps shared between the
profiles, as in a central difference.

References
----------
Fieller (1954). Some problems in interval estimation. Journal of the Royal Statistical Society B 16(2),
175-185.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from bayespolicy._arrays import Array, finite_rows, joined
from bayespolicy._errors import InputError
from bayespolicy.data.design import Design, space_of
from bayespolicy.data.products import Products
from bayespolicy.policy.contest import Predictions
from bayespolicy.programs.program import Params
from bayespolicy.quantities.markets.roots import nearest_roots, with_slope
from bayespolicy.quantities.markets.seating import MarketSurface, duel_seating
from bayespolicy.quantities.profile_sets import count_profiles, weighted_profiles
from bayespolicy.uncertainty.agreement import Compared
from bayespolicy.uncertainty.estimates import Estimates
from bayespolicy.uncertainty.functions import AFFORDABLE, SIZES, Evaluation, SampleAverage
from bayespolicy.uncertainty.population import Respondents, Sample
from bayespolicy.uncertainty.predictions import Functional

_PROBED_RISES = (0.0, -20.0, -1.3, 0.7, 20.0)  # in standard deviations of the price, as all rises here
_NEWTON_STEPS = 8
_SETTLED = 1e-7
_SMALL_STEP = 1e-4  # ε
_CENTRAL = np.array([0.5, -0.5])  # each profile's share of such a step
_LISTED = 2**12  # the most rests of a profile that are listed
_RUNS_FOR_A_ROOT = 16  # of the program, roughly
_ALL_BUT_ONE = 1 - 1e-15


class Part(NamedTuple):
    """The profiles of one label that have a level."""

    share: float
    cells: np.ndarray  # [1 or 2, cell]: their distribution, and that of any factors that are `apart`
    price: float  # from which a rise starts
    start: float | None = None  # in place of two levels: where a numeric factor's slope is taken
    apart: tuple[int, ...] = ()  # the factors that the baseline draws anew


class Comparison(NamedTuple):
    """A level and its baseline, or a slope."""

    factor: str
    parts: Sequence[Part]
    baseline: int = 0  # the level's index

    @property
    def is_slope(self) -> bool:
        return self.parts[0].start is not None


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Duels(MarketSurface):
    """Its ``scores[order, agent, 2, duel]`` are the intercept and the slope of a line in the rise.

    That is the tangent to the first profile's logit at the `centre`. Its outputs are the tangent's ``D`` and
    ``∂D/∂x`` there, and the price's effect, each for all comparisons.
    """

    products: Products  # [duel, 2], at the mean price
    comparison: Array  # [duel]: the one that each serves
    weights: Array  # [duel], with a sum of 1 in each comparison
    scale: Array  # [comparison]: ε, or 1 between two levels
    centre: Array  # [comparison]: a rise
    price: str = field(metadata={"static": True})
    linear: bool = field(metadata={"static": True})  # the tangent holds for all rises

    def outputs(self, predictions: Predictions) -> Array:
        weights = predictions["weights"]
        gap = with_slope(lambda rise: self._gap(self._tangent(predictions, rise), weights), self.centre)
        return jnp.concatenate([*gap, self._averaged(predictions["scores"][:, :, 1], weights)])

    def solved(self, params: Params) -> tuple[Array, Array]:
        """One draw's roots, and its outputs. If they are `linear`, the program is run only once."""
        predictions = self(params)
        logits = partial(self._tangent, predictions) if self.linear else partial(self._exact, params)
        return self._roots(logits, predictions["weights"]), self.outputs(predictions)

    def tangent_roots(self, predictions: Predictions) -> Array:
        """Those of ``D`` along the tangent."""
        return self._roots(partial(self._tangent, predictions), predictions["weights"])

    def _predict(self, params: Params) -> Predictions:
        logit, slope = with_slope(partial(self._exact, params), self.centre)
        return {"scores": jnp.stack([logit - slope * self.centre[self.comparison], slope], axis=2)}

    def _exact(self, params: Params, rise: Array) -> Array:
        """``[order, agent, duel]`` logits, from the program itself."""
        design = self.program.design
        mean = self.products.values(design, self.price)
        sd = space_of(design).standardisation[self.price][1]
        steps = jnp.where((self.scale < 1)[:, None], _CENTRAL, np.array([1, 0])) * self.scale[:, None]
        prices = mean + sd * (steps * rise[:, None])[self.comparison]
        logits = self._logits(params, self._valued(self.products, self.price, prices))
        return logits[..., 0] - logits[..., 1]

    def _tangent(self, predictions: Predictions, rise: Array) -> Array:
        scores = predictions["scores"]
        return scores[:, :, 0] + scores[:, :, 1] * rise[self.comparison]

    def _roots(self, logits: Callable[[Array], Array], weights: Array) -> Array:
        """A difference of shares is taken back to the logit scale, where it is nearly linear in the rise."""

        def straightened(rise: Array) -> Array:
            gap = self._gap(logits(rise), weights)
            if self.program.link != "logit":
                return gap
            return jnp.arctanh(jnp.clip(gap * self.scale, -_ALL_BUT_ONE, _ALL_BUT_ONE)) / self.scale

        return nearest_roots(straightened, len(self.centre))

    def _gap(self, logits: Array, weights: Array) -> Array:
        return self._averaged(jnp.tanh(logits / 2) if self.program.link == "logit" else 2 * logits, weights)

    def _averaged(self, values: Array, weights: Array) -> Array:
        """``[comparison]``, from ``[order, agent, duel]`` values and the agents' weights."""
        by_duel = weights[0] @ values.mean(axis=0)
        return jax.ops.segment_sum(self.weights * by_duel, self.comparison, len(self.centre)) / self.scale

    def _n_tasks(self) -> int:
        return 2 * len(self.weights) * len(self._seats(2))


class Solved(NamedTuple):
    """The roots in every draw, and what the Delta method needs of the estimate's."""

    roots: np.ndarray  # [draw, comparison]
    estimate: np.ndarray  # [comparison]; NaN where Newton's steps did not settle
    rough: np.ndarray  # [comparison]: what stands for the estimate there
    point: Evaluation  # at the estimate's roots
    outputs: np.ndarray  # [draw, output]: of that


class Shortcuts(NamedTuple):
    """What holds in a few draws."""

    linear: bool  # a duel's logit is linear in the price, so one tangent serves for all rises
    rests_alike: bool  # the rest of the profile does not matter, so one will do
    ignored: np.ndarray  # [comparison]: the program does not read the exact value of its factor
    listed: bool  # it is quick to take every rest


class Willingness(SampleAverage):
    """Its outputs are the roots, in the price's units and NaN where there is none, and then those of `Duels`.

    It is a fixed point, so the draws are solved and the influence is that of ``D`` at the estimate's roots.
    """

    first = SIZES[0]

    def __init__(self, respondents: Respondents, price: str, comparisons: Sequence[Comparison]) -> None:
        super().__init__(respondents)
        self.price = price
        self.comparisons = comparisons
        self.checked = len(comparisons)
        sd = {factor: sd for factor, (_, sd) in space_of(self.fit.data.design).standardisation.items()}
        # What a root of 1 is in the price's units, or in those for each unit of a numeric factor.
        self.units = np.array([sd[price] / sd.get(each.factor, 1.0) for each in comparisons])
        self._rests = [
            sum(count_profiles(self.fit.data.design, part.cells) for part in each.parts)
            for each in comparisons
        ]

    def predictions(self, sample: Sample) -> Duels:
        duels = self._duels(sample, self._most_rests(sample.size), self.shortcuts.linear)
        return replace(duels, centre=self._guess)

    def samples_profiles(self, size: int) -> bool:
        return not self.shortcuts.rests_alike and max(self._rests) > self._most_rests(size)

    def in_draws(self, point: Evaluation, label: str, progress: bool) -> Solved:  # type: ignore[override]
        start = self._central_roots(point)
        point, estimate = self._at_roots(point, start)
        centred = point.replaced(centre=point.functional.context.centre)
        roots, outputs = centred.predictor.applied(Duels.solved, self.fit.draws)
        outputs[~finite_rows(outputs)] = np.nan
        rough = _typical(roots) if self.fit.posterior.gaussian is None else start
        return Solved(roots, estimate, np.where(self.shortcuts.linear, np.nan, rough), point, outputs)

    def estimates(self, _: Evaluation, solved: Solved) -> Estimates:  # type: ignore[override]
        draws, roots, rough, point, outputs = solved
        settled = np.isfinite(roots)
        # With respondents' own variables D's estimate may be its mean over draws, whose root is a little off.
        for _step in range(_NEWTON_STEPS):
            found = super().estimates(point, outputs)
            gap, slope, _effect = self.parts(found)
            roots = roots - np.divide(gap.value, slope.value, out=0 * roots, where=slope.value != 0)
            if not (np.abs(gap.value) > _SETTLED + 0.01 * gap.se)[settled].any():
                break
            point = point.reread(centre=np.where(settled, roots, point.functional.context.centre))
            outputs = point.predictor.in_draws(point.functional)
        with np.errstate(divide="ignore"):
            by_gap = np.where(settled, -self.units / slope.value, np.nan)
        value = self.units * np.where(settled, roots, rough)
        return Estimates.joined([gap.through(np.diag(by_gap), value, self.units * draws), found])

    def compared(self, point: Evaluation, estimates: Estimates) -> Compared:
        """A root has long tails, and may not exist. So the check is of ``D``."""
        return Compared(self.parts(estimates)[1])

    def parts(self, estimates: Estimates) -> list[Estimates]:
        """Each output, for all comparisons."""
        return [estimates[rows] for rows in np.arange(len(estimates)).reshape(-1, len(self.comparisons))]

    @cached_property
    def shortcuts(self) -> Shortcuts:
        """They are found by running the program at several rises."""
        duels = self._duels(self.respondents.sample(SIZES[0]), SIZES[0], linear=False)
        probe = Evaluation.of(self.fit, duels)
        few = self.fit.varied_draws()

        def at(rise: float) -> np.ndarray:
            """``[2, draw, order, agent, duel]``."""
            predictor = probe.replaced(centre=np.full(len(self.comparisons), rise)).predictor
            return np.moveaxis(predictor.predict(few)["scores"], 3, 0) / duels.scale[duels.comparison]

        tangents = list(map(at, _PROBED_RISES))
        logit, slope = tangents[0]
        if not np.nan_to_num(slope).any():
            raise InputError(
                f"The model's predictions do not move with the exact value of {self.price!r}, so no rise in "
                f"it makes up for a level. A program must read `tasks.numeric[{self.price!r}]`."
            )

        def same(values: np.ndarray, others: np.ndarray | float) -> Any:
            close = np.isclose(values, others, rtol=1e-13, atol=1e-8 * np.nanmax(np.abs(slope)))
            return close.all(axis=(0, 1, 2))

        leader = np.searchsorted(duels.comparison, duels.comparison)
        linear = rests_alike = True
        for rise, (intercept, own_slope) in zip(_PROBED_RISES, tangents, strict=True):
            moved = intercept + rise * own_slope
            linear &= same(moved, logit + rise * slope).all()
            defined = np.nan_to_num(moved)
            rests_alike &= same(defined, defined[..., leader]).all()
        ignored = np.array([comparison.is_slope for comparison in self.comparisons])
        ignored &= np.bincount(duels.comparison, ~same(logit.mean(axis=1, keepdims=True), 0.0)) == 0
        work = duels.work / len(duels.weights) * sum(self._rests) * self.fit.posterior.size
        listed = max(self._rests) <= _LISTED and work * (1 if linear else _RUNS_FOR_A_ROOT) <= AFFORDABLE
        return Shortcuts(bool(linear), bool(rests_alike), ignored, listed)

    @cached_property
    def _guess(self) -> np.ndarray:
        """The roots on the smallest sample. The integration is checked there."""
        sample = self.respondents.sample(SIZES[0])
        duels = self._duels(sample, self._most_rests(sample.size), self.shortcuts.linear)
        return np.nan_to_num(self._central_roots(Evaluation.of(self.fit, duels)))

    def _central_roots(self, point: Evaluation) -> np.ndarray:
        return _typical(point.predictor.applied(Duels.solved, self.fit.central)[0])

    def _at_roots(self, point: Evaluation, start: np.ndarray) -> tuple[Evaluation, np.ndarray]:
        """Newton's steps at the estimate, each to the root of the tangent. NaN where they do not settle."""

        def stepped(point: Evaluation) -> np.ndarray:
            return Functional(Duels.tangent_roots, point.predictor.surface).at(point.predictor.estimate)

        centre = home = np.nan_to_num(start)
        if self.shortcuts.linear:
            roots = stepped(point)
            return point.reread(centre=np.where(np.isnan(roots), home, roots)), roots
        for _ in range(_NEWTON_STEPS):
            point = point.replaced(centre=centre)
            roots = np.where(np.isnan(start), np.nan, stepped(point))
            settled = np.abs(roots - centre) < _SETTLED
            if (settled | np.isnan(roots)).all():
                break
            centre = np.where(np.isnan(roots), centre, roots)
        if not settled.all():
            point = point.replaced(centre=np.where(settled, roots, home))
        return point, np.where(settled, roots, np.nan)

    def _most_rests(self, size: int) -> int:
        return 1 if self.shortcuts.rests_alike else _LISTED if self.shortcuts.listed else size

    def _duels(self, sample: Sample, most: int, linear: bool) -> Duels:
        """With at most so many rests of the profile in each comparison."""
        pairs_of = partial(_pairs, self.fit.data.design, self.price, most, (self.fit.seed, 3, sample.stream))
        duels = []
        for number, comparison in enumerate(self.comparisons):
            parts = comparison.parts[: 1 if most == 1 else None]  # the rest does not matter, nor its label
            pairs, weights = joined(pairs_of(comparison, part) for part in parts)
            duels.append((pairs, np.full(len(weights), number), weights / weights.sum()))
        seating = duel_seating(self.fit)
        scale = np.array([_SMALL_STEP if each.is_slope else 1.0 for each in self.comparisons])
        pairs, served, weights = joined(duels)
        given = (pairs, served, weights, scale, np.zeros(len(scale)), self.price, linear)
        return Duels(seating.program, sample.population, seating, *given)


def _pairs(
    design: Design, price: str, most: int, seed: tuple[int, ...], comparison: Comparison, part: Part
) -> tuple[Products, np.ndarray]:
    """``[duel, 2]`` profiles, with the level and with the baseline, and their weights."""
    drawn, weights = weighted_profiles(design, part.cells, most, seed)
    levels = drawn[:, [0, 0]]
    levels[:, 1, part.apart] = drawn[:, -1, part.apart]
    levels[:, 1, design.factor_index(comparison.factor)] = comparison.baseline
    pairs = Products.at(design, levels).with_values(design, price, part.price)
    if part.start is not None:  # both keep one level, so that only the exact value differs
        pairs = pairs.with_values(design, comparison.factor, part.start)
        step = _SMALL_STEP * space_of(design).standardisation[comparison.factor][1]
        pairs.exact[..., list(design.numeric).index(comparison.factor)] += _CENTRAL * step
    return pairs, part.share * weights


def _typical(roots: np.ndarray) -> np.ndarray:
    """The median over draws, or NaN where none has a root."""
    return np.asarray(np.ma.median(np.ma.masked_invalid(roots), axis=0).filled(np.nan))
