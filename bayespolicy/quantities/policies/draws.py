"""Solving the problem again for every posterior draw."""

from functools import partial
from typing import NamedTuple

import numpy as np

from bayespolicy._arrays import evenly_spaced, finite_rows, joined, take
from bayespolicy._progress import progress_bar
from bayespolicy.policy.contest import Predictions
from bayespolicy.policy.kernels import Solutions
from bayespolicy.policy.solvers.equilibrium import EXPLOITABLE, draw_gains
from bayespolicy.policy.solvers.search import rounding
from bayespolicy.quantities.policies.solution import PointEstimate

_MOST_STARTS = 16
_PEAKS = 4
_SEARCHED = 20  # one draw in so many of a game is searched for deviations, which takes six times its solve
_HELD = 50  # of those draws, at a time


class SolvedDraws(NamedTuple):
    """Every draw's solution."""

    solutions: Solutions
    closed_form: np.ndarray
    exploitability: np.ndarray  # in a game, for the draws that were checked; else NaN
    starts: int
    unsettled: bool  # the last starts were still finding better optima


def solve_draws(point: PointEstimate, label: str, progress: bool) -> SolvedDraws:
    """Start each draw from the estimate's optima and, if a pilot shows the need, from other places too."""
    search = point.search
    predictor = point.setup.predictor
    starts = list(point.peaks.policies[:_PEAKS])
    may_widen = search.algorithm.searches and not search.problem.contest.is_game
    unsettled = False
    parts: list[tuple[Solutions, np.ndarray, np.ndarray]] = []
    with progress_bar(label, predictor.fit.posterior.size, progress) as bar:
        for predictions, rows in point.pieces():
            apart = _squared_distances(predictions, point.predictions)
            pilot = _pilot(apart, search.batch)
            policy, valid = search.closed_form(predictions, point.strength)
            warm = np.where(valid[:, None, None], policy, starts[0])
            solve = partial(search.solve, rows, strength=point.strength, recommended=point.policies)
            doubted = may_widen and not valid.all()
            found = None if doubted and len(starts) > 1 else solve([warm, *starts[1:]])
            if found is None or (
                doubted and _has_other_optima(point, take(rows, pilot), found.policies[pilot])
            ):
                starts, unsettled = _more_starts(point, take(rows, pilot))
                may_widen = False
                found = solve([warm, *starts[1:]])
            usable = (
                finite_rows(predictions) & ~np.isnan(found.residual) & np.isfinite(found.values).all(axis=0)
            )
            for values in (found.policies, found.nominees, found.residual, *found.values):
                values[~usable] = np.nan
            parts.append((found, valid, apart))
            bar.update(len(valid))
    solutions, valid, apart = joined(parts)
    gains = _exploitability(point, solutions, apart, progress)
    return SolvedDraws(solutions, valid, gains, len(starts), unsettled)


def _exploitability(
    point: PointEstimate, solutions: Solutions, apart: np.ndarray, progress: bool
) -> np.ndarray:
    """``[draw]``, in a game: for a pilot or, if that or the estimate is no equilibrium, for every draw."""
    gains = np.full(len(apart), np.nan)
    if point.gains is None:
        return gains
    predictor = point.setup.predictor
    searched = partial(draw_gains, point.search, strength=point.strength)
    if not point.gains.max() > EXPLOITABLE:
        pilot = _pilot(apart, max(point.search.batch, len(apart) // _SEARCHED))
        for some in np.array_split(pilot, -(-len(pilot) // _HELD)):
            rows = predictor.predict(take(predictor.draws, some))
            gains[some] = searched(rows, take(solutions, some))
        if not (gains > EXPLOITABLE).any():
            return gains
    done = 0
    with progress_bar("Searching for deviations", len(gains), progress) as bar:
        for _, rows in point.pieces():
            some = done + np.arange(len(rows["weights"]))
            gains[some] = searched(rows, take(solutions, some))
            done += len(some)
            bar.update(len(some))
    return gains


def _pilot(apart: np.ndarray, count: int) -> np.ndarray:
    """Some draws: those farthest from the estimate, and as many that are spread evenly."""
    count = max(count, 2)
    if len(apart) <= count:
        return np.arange(len(apart))
    farthest = np.argsort(-np.nan_to_num(apart))[: count // 2]
    rest = np.setdiff1d(np.arange(len(apart)), farthest)
    return np.union1d(farthest, rest[evenly_spaced(len(rest), count - count // 2)])


def _squared_distances(rows: Predictions, estimate: Predictions) -> np.ndarray:
    """``[row]``. The square is expanded, so as to make no array as large as the rows."""
    total = np.zeros(len(rows["weights"]))
    with np.errstate(invalid="ignore", over="ignore"):
        for name, values in rows.items():
            flat = values.reshape(len(total), -1)
            centre = estimate[name].ravel()
            total += np.vecdot(flat, flat) - 2 * (flat @ centre) + centre @ centre
    return total


def _has_other_optima(point: PointEstimate, pilot: Predictions, policies: np.ndarray) -> bool:
    """Whether a random start takes any draw somewhere else than the estimate's optimum did."""
    cold = point.search.solve(pilot, [point.search.random_starts(len(policies))], point.strength)
    return bool((np.abs(cold.policies - policies).max(axis=(1, 2)) > 1e-3).any())


def _more_starts(point: PointEstimate, pilot: Predictions) -> tuple[list[np.ndarray], bool]:
    """Twice as many starts as the pilot needed, and whether the last ones tried still found better optima."""
    search = point.search
    peaks = list(point.peaks.policies[:_PEAKS])
    starts = [*peaks, search.reference, *search.random_starts(_MOST_STARTS - len(peaks) - 1)]
    reached = [search.first_stage(pilot, start, point.strength) for start in starts]
    heights = np.maximum.accumulate([solutions.values.objective for solutions in reached])
    short = (heights[-1] - heights > 1e6 * rounding(reached[0])).mean(axis=1)
    needed = 1 + int(np.argmax(short == 0))
    return starts[: max(len(peaks) + 2, 2 * needed)], bool(short[-5] > 0.05)
