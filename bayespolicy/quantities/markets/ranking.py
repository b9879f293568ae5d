"""The best profiles, the chance that each is the best of all, and the winner's curse.

A line of products is ranked as one long profile. Its value is the sum of the firm's shares times margins.

A pool of profiles is valued at the estimate and in every draw. It holds all that are allowed, if that is
quick. Otherwise a search with coarse samples fills it, and a draw in which one of the leaders wins the pool
is searched further, since a profile outside it may be better still.

The top value is the largest of many noisy estimates. For a rough guide to how much that flatters it, each
draw ``d`` stands in for another study, as in a parametric bootstrap. With ``t_d`` its best profile::

    optimism = mean over draws of  value_d(t_d) − posterior mean of value(t_d)
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.linalg

from bayespolicy._arrays import MEMORY, evenly_spaced, in_batches, n_rows, take
from bayespolicy._errors import WarningRecord
from bayespolicy.data.amounts import Margin, profile_amounts
from bayespolicy.inference.fitted import Fitted
from bayespolicy.programs.program import Params
from bayespolicy.quantities.markets.search import Scored, Space, best_of_each
from bayespolicy.quantities.markets.values import Competition, Offers
from bayespolicy.uncertainty.engine import estimate
from bayespolicy.uncertainty.estimates import Estimates
from bayespolicy.uncertainty.functions import AFFORDABLE, SIZES, Evaluation
from bayespolicy.uncertainty.predictions import require_finite
from bayespolicy.uncertainty.winners import RIVALS

_MOST_LISTED = 2**18  # profiles
_POOL = 1024  # about as many profiles as a search leaves in the pool
_WIDTH = 256  # profiles valued in one call
_COARSE_WIDTH = 128
_STARTS = 128  # of the search at the estimate
_STARTS_IN_A_DRAW = 4
_SAMPLED_DRAWS = 100  # whose own best profiles are always searched for


class Ranked(NamedTuple):
    """The best profiles or lines, in order."""

    profiles: np.ndarray  # [line, column]: as `Space` holds them
    shares: np.ndarray  # [line, product]: at the estimate
    margins: np.ndarray  # [line, product]: those of the firm's own products follow
    values: Estimates  # theirs, and then those of their nearest rivals
    integration_error: float
    warnings: list[WarningRecord]
    examined: int  # how many were valued at the estimate
    probability_best: np.ndarray | float = np.nan
    optimism: float = np.nan


@dataclass(frozen=True)
class Ranking:
    """The question of `best_profiles` or of `best_lines`."""

    competition: Competition
    space: Space
    margin: Margin
    own_margins: np.ndarray  # [product]

    def best(self, n: int, thorough: bool) -> Ranked:
        """The best `n`, or all if there are fewer.

        Only if it is `thorough` does it search the draws. That takes about half the time, and without it the
        chances and the optimism are NaN, unless every profile can be valued in every draw.
        """
        count = 2 * n + 4  # that are ranked again with finer samples
        profiles, examined = (self._listed, len(self._listed)) if self.pools_all else self._shortlist(count)
        if not (thorough or self.pools_all):
            finalists = _finalists(self._near_estimate(profiles)[:, 0], count)
            return self.finely(profiles[finalists], n, examined)[0]
        pool = Scored(self._in_every_draw)
        pool.add(profiles)
        searched = None if self.pools_all else self._search_sampled_draws(pool, count)
        finalists = _finalists(pool.values[:, 0], count)
        ranked, order = self.finely(pool.profiles[finalists], n, examined)
        chances = self._chances(pool, finalists[order], ranked.values.draws, n)
        return ranked._replace(probability_best=chances, optimism=_optimism(pool.values[:, 1:], searched))

    @property
    def enumerates(self) -> bool:
        """Whether every profile is valued at the estimate."""
        return self.pools_all or self._lists_at_estimate

    @property
    def _fit(self) -> Fitted:
        return self.competition.respondents.fit

    @cached_property
    def _listed(self) -> np.ndarray:
        """Every allowed profile; none if they are too many to list."""
        return self.space.listed() if self.space.count <= _MOST_LISTED else np.zeros(0)

    @cached_property
    def pools_all(self) -> bool:
        """Whether every profile is valued in every draw."""
        count = len(self._listed)
        draws = self._fit.posterior.size
        quick = self._work(count, SIZES[1]) * draws <= AFFORDABLE and count * draws <= MEMORY
        return count > 0 and (count <= _POOL or quick)

    @cached_property
    def _lists_at_estimate(self) -> bool:
        """Without a point estimate, valuing a profile at the estimate takes a pass over the draws."""
        pointed = self._fit.posterior.gaussian is not None
        return pointed and len(self._listed) > 0 and self._work(len(self._listed), self._size) <= AFFORDABLE

    @cached_property
    def _size(self) -> int:
        """Of the samples with which the pool is valued."""
        count = len(self._listed) if self.pools_all else _POOL
        draws = self._fit.posterior.size
        return max(
            (size for size in SIZES[:3] if self._work(count, size) * draws <= AFFORDABLE), default=SIZES[0]
        )

    @cached_property
    def _lists_opponents(self) -> bool:
        return self.pools_all and self.competition.can_list(self.space.products(self._listed), self._size)

    def _work(self, count: int, size: int) -> float:
        """Of valuing so many profiles in one draw."""
        return self.competition.surface(self.space.blank(_WIDTH), size).work * count / _WIDTH

    def _margins(self, profiles: np.ndarray) -> np.ndarray:
        """``[line, product]``: those of the firm's own products follow."""
        new = profile_amounts(self.margin, self.space.design, self.space.products(profiles).levels)
        return np.hstack([new, np.tile(self.own_margins, (len(new), 1))])

    def _in_every_draw(self, profiles: np.ndarray) -> np.ndarray:
        """``[profile, 1 + draw]``: the value at the estimate, and then in each draw."""

        def of_some(some: np.ndarray) -> np.ndarray:
            lines = self.space.products(some)
            surface = self.competition.surface(lines, self._size, listed=self._lists_opponents)
            point = Evaluation.of(self._fit, surface)
            draws = point.predictor.in_draws(point.functional)
            value = point.predictor.at_estimate(point.functional, draws)
            require_finite([value, np.fmax.reduce(draws, axis=0)])
            shares = np.vstack([value, draws]).reshape(1 + len(draws), len(some), -1)
            return np.einsum("dlp,lp->ld", shares, self._margins(some))

        return in_batches(of_some, profiles, min(len(profiles), _POOL) if self.pools_all else _WIDTH)

    def _in_own_draws(
        self, params: Params, draws: np.ndarray, profiles: np.ndarray, size: int, width: int
    ) -> np.ndarray:
        """``[profile]``: the value of each in one draw of `params`. The draws are in rising order."""
        place = (np.arange(len(draws)) - np.searchsorted(draws, draws)) % width
        row = np.cumsum(place == 0) - 1
        padded = profiles[place == 0, None].repeat(width, axis=1)
        padded[row, place] = profiles
        lines = self.space.products(padded)
        point = Evaluation.of(self._fit, self.competition.surface(take(lines, 0), size))
        shares = point.predictor.outputs(point.functional, take(dict(params), draws[place == 0]), lines=lines)
        values = (shares.reshape(len(padded), width, -1)[row, place] * self._margins(profiles)).sum(axis=1)
        return np.where(np.isnan(values), -np.inf, values)

    def _coarsely(self, draws: np.ndarray, profiles: np.ndarray) -> np.ndarray:
        return self._in_own_draws(self._fit.draws, draws, profiles, SIZES[0], _COARSE_WIDTH)

    def _near_estimate(self, profiles: np.ndarray) -> np.ndarray:
        """``[profile, 1]``: the value at the mode or, where there is none, its mean over a few draws."""
        central = self._fit.central
        count = n_rows(central)
        setting = (self._size, _WIDTH) if self._lists_at_estimate else (SIZES[0], _COARSE_WIDTH)
        draws = np.arange(count).repeat(len(profiles))
        values = self._in_own_draws(central, draws, np.tile(profiles, (count, 1)), *setting)
        return np.ma.masked_invalid(values.reshape(count, -1)).mean(axis=0).filled(-np.inf)[:, None]

    def _shortlist(self, finalists: int) -> tuple[np.ndarray, int]:
        """The profiles that lead near the estimate, with any other peaks, and how many were looked at."""
        seen = Scored(self._near_estimate)
        peaks = np.zeros(0, dtype=int)
        if self._lists_at_estimate:
            seen.add(self._listed)
        else:

            def value(_: np.ndarray, profiles: np.ndarray) -> np.ndarray:
                rows = seen.add(profiles)
                return seen.values[rows, 0]

            ends, heights = self.space.climb(
                value, np.zeros(_STARTS, int), self.space.random(_STARTS), double=False
            )
            ends = ends[np.unique(-heights, return_index=True)[1][: _STARTS // 4]]
            ends, _ = self.space.climb(value, np.zeros(len(ends), int), ends, double=True)
            peaks = seen.add(ends)
            while True:
                known = len(seen.profiles)
                seen.surround(self.space, 4 * finalists)
                seen.surround(self.space, min(finalists, _STARTS // 4), double=True)
                if len(seen.profiles) == known:
                    break
        rows = np.unique(np.concatenate([seen.top(max(_WIDTH - len(set(peaks)), 2 * finalists)), peaks]))
        return seen.profiles[rows], len(seen.profiles)

    def _search_draws(self, pool: Scored, draws: np.ndarray) -> np.ndarray:
        """``[draw, block]``: the best profile that climbs find, from the pool's best and from random ones."""
        starts = self.space.random(len(draws) * _STARTS_IN_A_DRAW)
        starts[::_STARTS_IN_A_DRAW] = pool.profiles[pool.values[:, 1 + draws].argmax(axis=0)]
        owners = draws.repeat(_STARTS_IN_A_DRAW)
        ends, heights = self.space.climb(self._coarsely, owners, starts, double=False)
        return self.space.climb(self._coarsely, draws, ends[best_of_each(owners, heights)], double=True)[0]

    def _search_sampled_draws(self, pool: Scored, finalists: int) -> np.ndarray:
        """Add some draws' own best profiles to the pool, and the leaders' neighbours. Say which draws."""
        usable = np.flatnonzero(np.isfinite(pool.values[:, 1:]).all(axis=0))
        draws = usable[evenly_spaced(len(usable), _SAMPLED_DRAWS)]
        near = self.space.neighbours(pool.profiles[pool.top(finalists // 2)], double=False)[1]
        pool.add(np.concatenate([self._search_draws(pool, draws), near]))
        pool.surround(self.space, finalists // 2)
        return draws

    def finely(self, finalists: np.ndarray, n: int, examined: int = 0) -> tuple[Ranked, np.ndarray]:
        """The best `n` on finer samples, and the order of all the finalists."""
        lines = self.space.products(finalists)
        answer = estimate(Offers(self.competition, lines), "Valuing the finalists", progress=False)
        margins = self._margins(finalists)
        totals = scipy.linalg.block_diag(*margins)
        values = answer.estimates.linear(totals)
        order = np.argsort(-values.value, kind="stable")
        shares = answer.estimates.value.reshape(margins.shape)[:, : self.space.size]
        error = float(np.max((np.abs(totals) * answer.check.errors).sum(axis=1)))
        best, shares, margins = take((finalists, shares, margins), order[:n])
        return Ranked(best, shares, margins, values[order], error, answer.warnings, examined), order

    def _chances(self, pool: Scored, finalists: np.ndarray, fine: np.ndarray, n: int) -> np.ndarray:
        """The share of the draws in which each of the first `n` finalists is the best. Ties are split."""
        values = pool.values[:, 1:].T
        usable = np.flatnonzero(np.isfinite(values).all(axis=1) & np.isfinite(fine).all(axis=1))
        chances = _winners(values[usable])[:, finalists].sum(axis=1, keepdims=True) * _winners(fine[usable])
        chances = chances[:, :n]
        leading = np.flatnonzero(chances.any(axis=1))
        if len(leading) and not self.pools_all:
            draws = usable[leading]
            leaders = pool.profiles[finalists[fine[draws].argmax(axis=1)]]
            found = self._search_draws(pool, draws)
            # The climbs were coarse, so what they found must still prove better.
            unpooled = np.array([not pool.holds(profile) for profile in found])
            pairs = np.stack([leaders, found], axis=1).reshape(2 * len(draws), -1)
            params = self._fit.draws
            own, other = self._in_own_draws(params, draws.repeat(2), pairs, self._size, 2).reshape(-1, 2).T
            chances[leading[unpooled & (other > own + 1e-12 * np.abs(own))]] = 0
        return chances.mean(axis=0)


def _finalists(values: np.ndarray, count: int) -> np.ndarray:
    """The places of the `count` highest values, and of enough that differ to stand for the best's rivals."""
    order = np.argsort(-values, kind="stable")
    differs = np.append(True, ~np.isclose(values[order][1:], values[order][:-1], rtol=1e-11, atol=0))
    return order[(np.arange(len(order)) < count) | (differs & (differs.cumsum() <= 1 + RIVALS))]


def _winners(values: np.ndarray) -> np.ndarray:
    """``[draw, profile]``: 1 for the best in each draw, shared among any that tie."""
    best = values >= values.max(axis=1, keepdims=True) - 1e-11 * np.abs(values).max()
    return best / best.sum(axis=1, keepdims=True)


def _optimism(values: np.ndarray, draws: np.ndarray | None) -> float:
    """From ``[profile, draw]`` values, which hold the best profile of each of `draws`, or of all.

    The same difference for the profile of the best posterior mean averages 0, and is taken off as a control
    variate.
    """
    usable = np.isfinite(values).all(axis=0)
    departures = values - values[:, usable].mean(axis=1, keepdims=True)
    draws = np.flatnonzero(usable) if draws is None else draws[usable[draws]]
    leader = values[:, usable].mean(axis=1).argmax()
    return float(np.mean(departures[values[:, draws].argmax(axis=0), draws] - departures[leader, draws]))
