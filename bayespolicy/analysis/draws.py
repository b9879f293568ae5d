"""Solving the problem again for every posterior draw."""

from typing import NamedTuple

import numpy as np

from bayespolicy._progress import progress_bar
from bayespolicy.analysis.locate import Located
from bayespolicy.analysis.predictor import finite_rows
from bayespolicy.policy.batches import take
from bayespolicy.policy.equilibrium import EXPLOITABLE, draw_gains
from bayespolicy.policy.kernels import Outcome, Predictions

_PILOT = 50  # draws on which it is learned how many starts the others need
_MOST_STARTS = 16
_PEAKS = 4


class Draws(NamedTuple):
    """Every draw's solution."""

    outcomes: Outcome
    closed_form: np.ndarray
    exploitability: np.ndarray  # in a game, for the draws that were checked; else NaN
    starts: int
    unsettled: bool  # the last starts were still finding better optima


def solve_draws(located: Located, label: str, progress: bool) -> Draws:
    """Start each draw from the estimate's optima and, if a pilot shows the need, from other places too."""
    search, strength, predictor = located.setup.search, located.strength, located.setup.predictor
    is_game, parts = search.problem.contest.is_game, []
    starts: list[np.ndarray] = []
    unsettled, suspect = False, is_game and located.gains is not None and located.gains.max() > EXPLOITABLE
    with progress_bar(label, predictor.fit._posterior.size, progress) as bar:
        for rows in predictor.chunks():
            pilot = slice(_PILOT if search.batch >= 8 else 8)
            policy, valid = search.closed_form(rows, strength)
            first, usable, rows = not starts, finite_rows(rows), search.prepared(rows)
            if first:
                starts, unsettled = _starts(located, take(rows, pilot), bool(valid[pilot].all()))
            warm = np.where(valid[:, None, None], policy, starts[0])
            outcome = search.solve(rows, [warm, *starts[1:]], strength, recommended=located.policies)
            gains = np.full(len(valid), np.nan)
            if is_game and first:
                gains[pilot] = draw_gains(search, take(rows, pilot), take(outcome, pilot), strength)
                suspect = suspect or bool((gains > EXPLOITABLE).any())
            if suspect:
                gains = draw_gains(search, rows, outcome, strength)
            broken = ~usable | np.isnan(outcome.residual) | ~np.isfinite(outcome.values).all(axis=1)
            for values in (outcome.policies, outcome.nominees, outcome.values, outcome.residual):
                values[broken] = np.nan
            parts.append((*outcome, valid, gains))
            bar.update(len(valid))
    *outcomes, valid, gains = map(np.concatenate, zip(*parts, strict=True))
    return Draws(Outcome(*outcomes), valid, gains, len(starts), unsettled)


def _starts(located: Located, pilot: Predictions, concave: bool) -> tuple[list[np.ndarray], bool]:
    search, strength = located.setup.search, located.strength
    peaks = list(located.peaks.policies[:_PEAKS])
    if (
        concave
        or search.method() != "ascend"
        or np.count_nonzero(search.reference) == np.sum(search.reference == 1)
    ):
        return peaks, False
    size = len(pilot["weights"])
    if len(peaks) == 1:
        # If every draw reaches one point from the estimate's and from its own random start, that will do.
        warm, cold = (
            search.solve(pilot, [start], strength) for start in (peaks[0], search.random_starts(size))
        )
        if not (np.abs(warm.policies - cold.policies).max(axis=(1, 2)) > 1e-3).any():
            return peaks, False
    starts = [*peaks, search.reference, *search.random_starts(_MOST_STARTS - len(peaks) - 1)]
    outcomes = [search.first_stage(pilot, start, strength) for start in starts]
    heights = np.maximum.accumulate([outcome.objective for outcome in outcomes])
    short = (heights[-1] - heights > 1e6 * search.margin(outcomes[0])).mean(axis=1)
    needed = 1 + int(np.argmax(short == 0))
    return starts[: max(len(peaks) + 2, 2 * needed)], bool(short[-5] > 0.05)
