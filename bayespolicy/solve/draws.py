"""Solving the problem again for every posterior draw."""

from functools import partial
from typing import NamedTuple

import numpy as np

from bayespolicy._arrays import finite_rows, take
from bayespolicy._progress import progress_bar
from bayespolicy.policy.batches import joined
from bayespolicy.policy.contest import Predictions
from bayespolicy.policy.kernels import Solutions
from bayespolicy.policy.solvers.equilibrium import EXPLOITABLE, draw_gains
from bayespolicy.policy.solvers.search import rounding
from bayespolicy.solve.estimate import PointEstimate

_MOST_STARTS = 16
_PEAKS = 4
_BETWEEN_PILOTS = 10  # batches, at least, in a game: searching a draw's deviations is six times its solve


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
    is_game = search.problem.contest.is_game
    starts = list(point.peaks.policies[:_PEAKS])
    may_widen = search.solver._searches and not is_game
    suspect = point.gains is not None and point.gains.max() > EXPLOITABLE
    unsettled = False
    unchecked = 0
    parts: list[tuple[Solutions, np.ndarray, np.ndarray]] = []
    with progress_bar(label, predictor.parameters.size, progress) as bar:
        for predictions, rows in point.pieces():
            pilot = _pilot(predictions, point.predictions, search.batch)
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
            gains = np.full(len(valid), np.nan)
            unchecked += len(valid)
            if is_game and not suspect and (not parts or unchecked >= _BETWEEN_PILOTS * search.batch):
                unchecked = 0
                gains[pilot] = draw_gains(search, take(rows, pilot), take(found, pilot), point.strength)
                suspect = bool((gains > EXPLOITABLE).any())
            if suspect:
                gains = draw_gains(search, rows, found, point.strength)
            usable = (
                finite_rows(predictions) & ~np.isnan(found.residual) & np.isfinite(found.values).all(axis=0)
            )
            for values in (found.policies, found.nominees, found.residual, *found.values):
                values[~usable] = np.nan
            parts.append((found, valid, gains))
            bar.update(len(valid))
    solutions, valid, gains = joined(parts)
    return SolvedDraws(solutions, valid, gains, len(starts), unsettled)


def _pilot(rows: Predictions, estimate: Predictions, batch: int) -> np.ndarray:
    """One batch of draws: those farthest from the estimate, and others spread evenly."""
    size = len(rows["weights"])
    count = max(batch, 2)
    if size <= count:
        return np.arange(size)
    apart = sum(_squared_distances(rows[name].reshape(size, -1), estimate[name].ravel()) for name in rows)
    farthest = np.argsort(-np.nan_to_num(apart))[: count // 2]
    return np.union1d(farthest, np.linspace(0, size - 1, count - count // 2).astype(int))


def _squared_distances(rows: np.ndarray, point: np.ndarray) -> np.ndarray:
    """Expanded, so as to make no array as large as the rows."""
    with np.errstate(invalid="ignore", over="ignore"):
        return np.asarray(np.vecdot(rows, rows) - 2 * rows @ point + point @ point)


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
