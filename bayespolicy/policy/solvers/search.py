"""Driving the solvers: stages for stragglers, and several starts for a global answer."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import numpy as np

from bayespolicy._arrays import batch_size, joined, repeated, take
from bayespolicy.policy.batches import map_rows
from bayespolicy.policy.contest import Predictions
from bayespolicy.policy.kernels import Solutions, prepare, solve
from bayespolicy.policy.penalties import L2, block_total
from bayespolicy.policy.problem import Problem
from bayespolicy.policy.solvers.closed_form import closed_form
from bayespolicy.policy.solvers.settings import BaseSolver
from bayespolicy.policy.solvers.steps import MIRROR_PROX, NEWTON, Algorithm, Job

_FIRST_STAGE = 80  # steps, after which the unfinished rows are gathered into batches of their own
_NEWTON_STAGE = 100
_RANKING = 1e-5  # a residual at which starts can be ranked
_SAME = 1e-4  # policies closer than this are one solution
_ROUNDS = 12
_KEPT = 0.6  # the share of the best policy's blocks that a further start keeps


@dataclass(frozen=True)
class Search:
    """A problem with the means to solve it for many rows of predictions."""

    problem: Problem
    solver: BaseSolver
    batch: int
    seed: int

    @property
    def reference(self) -> np.ndarray:
        """``[player, cell]``."""
        return np.asarray(self.problem.geometry.reference)

    @property
    def blocks(self) -> np.ndarray:
        """``[cell, block]``."""
        return np.asarray(self.problem.geometry.blocks)

    @property
    def algorithm(self) -> Algorithm:
        """The one for the whole problem."""
        return self.solver._algorithm(self.problem.contest.is_game)

    @property
    def rate(self) -> float:
        """The size of the solver's steps, if they are fixed."""
        return getattr(self.solver, "rate", 0.0)

    def converged(self, solutions: Solutions) -> np.ndarray:
        """``[row]``."""
        return solutions.residual <= self.solver.tolerance

    def prepared(self, rows: Predictions) -> Predictions:
        """Rows that are cheaper to solve many times, if the rule can do most of its work ahead."""
        if "state" in rows or self.problem.rule.state_size(self.problem.contest) is None:
            return rows
        alike = not any(values.strides[0] for values in rows.values())
        batch = batch_size(8 * self.problem.footprint(rows))
        found = map_rows(prepare, None, self.problem, take(rows, [0]) if alike else rows, batch)
        return repeated(take(found, 0), len(rows["weights"])) if alike else found

    def run(
        self,
        rows: Predictions,
        start: np.ndarray,
        strength: float,
        steps: int | np.ndarray,
        algorithm: Algorithm | None = None,
        player: int | None = None,
        recommended: np.ndarray | None = None,
        tolerance: float = -np.inf,
    ) -> Solutions:
        """One algorithm, once, to the solver's tolerance or a looser one. With `player`, only that one moves.

        A start or a number of steps may be the same for all rows, or given for each.
        """
        size = len(rows["weights"])
        free = np.ones(len(self.reference)) if player is None else np.eye(2)[player]
        job = Job(
            start=np.broadcast_to(start, (size, *self.reference.shape)),
            strength=np.full(size, float(strength)),
            steps=np.broadcast_to(np.asarray(steps, dtype=np.int64), size),
            tolerance=np.full(size, max(self.solver.tolerance, tolerance)),
            free=repeated(free, size),
            rate=np.full(size, self.rate),
        )
        algorithm = algorithm or (self.algorithm if player is None else MIRROR_PROX)
        shared = (self.problem, self.reference if recommended is None else recommended)
        batch = self.batch if algorithm.batched else 1
        return map_rows(solve, algorithm, shared, (self.prepared(rows), job), batch)

    def first_stage(self, rows: Predictions, start: np.ndarray, strength: float) -> Solutions:
        """As far as `solve` takes each start before it picks one."""
        return self.run(rows, start, strength, min(self.solver.steps, _FIRST_STAGE), tolerance=_RANKING)

    def solve(
        self,
        rows: Predictions,
        starts: list[np.ndarray],
        strength: float,
        player: int | None = None,
        recommended: np.ndarray | None = None,
    ) -> Solutions:
        """Solve each row to the tolerance, from whichever start gets highest in a first stage."""
        total = self.solver.steps
        rows = self.prepared(rows)
        run = partial(self.run, strength=strength, player=player, recommended=recommended)
        if player is None and not self.algorithm.searches:
            return run(rows, self.reference, steps=total)
        first = partial(run, rows, steps=min(total, _FIRST_STAGE), tolerance=_RANKING * (len(starts) > 1))
        best = first(starts[0])
        for other in map(first, starts[1:]):
            rise = _sign(player) * (other.values.objective - best.values.objective)
            better = rise > rounding(best)
            _put(best, better, take(other, better))
        stages = [(None, total // 4), (NEWTON, _NEWTON_STAGE)] if player is None else []
        for algorithm, most in [*stages, (None, total)]:
            left = np.flatnonzero((best.residual > self.solver.tolerance) & (best.steps < total))
            if not len(left):
                break
            was = take(best, left)
            steps = np.minimum(most, total - was.steps)
            new = run(take(rows, left), was.policies, steps=steps, algorithm=algorithm)
            kept = np.ones(len(left), dtype=bool)
            if algorithm:  # Newton's steps seek any stationary point, so they must not be let go downhill
                uphill = new.values.objective >= was.values.objective - rounding(was)
                kept = (new.residual < was.residual) & (uphill | self.problem.contest.is_game)
            _put(best, left[kept], take(new, kept))
            best.steps[left] = was.steps + new.steps
        return best

    def random_starts(self, count: int, stream: int = 0) -> np.ndarray:
        """``[count, player, cell]`` policies, from mildly uneven to nearly pure."""
        noise = np.random.default_rng([self.seed, stream]).gumbel(size=(count, *self.reference.shape))
        sharpness = np.resize([4.0, 1.0, 8.0, 2.0], count)[:, None, None]
        weights = (self.reference > 0) * np.exp(sharpness * noise)
        return np.asarray(0.98 * weights / block_total(weights, self.blocks) + 0.02 * self.reference)

    def peaks(
        self,
        predictions: Predictions,
        strength: float,
        near: np.ndarray | None = None,
        player: int | None = None,
    ) -> Solutions:
        """The distinct local optima that a search finds, best first, for the lone policy or for one player.

        `near` is one of the starts and, in a game, holds the other player's policy. While new optima keep
        turning up, further rounds start at random and from the best so far with some blocks redrawn.
        """
        near = self.reference if near is None else near
        if player is None and not self.algorithm.searches:
            return self.solve(repeated(predictions, 1), [near], strength)
        count = max(self.batch, 16)
        rows = self.prepared(repeated(predictions, count))

        def solved(starts: np.ndarray, *earlier: Solutions) -> Solutions:
            if player is not None:
                starts[:, 1 - player] = near[1 - player]
            return self.distinct(joined([*earlier, self.solve(rows, [starts], strength, player)]), player)

        starts = self.random_starts(count)
        starts[:2] = near, self.reference
        found = solved(starts)
        idle = 0
        for attempt in range(1, _ROUNDS):
            if idle >= min(len(found.residual) - 1, 4):
                break
            starts = self.random_starts(count, attempt)
            kept = np.random.default_rng(attempt).random((count // 2, 1, self.blocks.shape[1])) < _KEPT
            starts[: count // 2] = np.where(kept @ self.blocks.T, found.policies[0], starts[: count // 2])
            before = found.values.objective[0]
            found = solved(starts, found)
            idle = 0 if abs(found.values.objective[0] - before) > rounding(found)[0] else idle + 1
        return found

    def closed_form(self, rows: Predictions, strength: float) -> tuple[np.ndarray, np.ndarray]:
        """Each row's ``[player, cell]`` policy by the closed form, and whether that is its answer."""
        _, contest, geometry, _ = self.problem
        weights = rows["weights"][:, 0]
        linear = contest.link == "identity" and not contest.is_game and contest.margin is None
        tabulated = "main" in rows and "link" not in rows
        # A policy that stays independent inside a block has a value that is not linear in that block.
        whole_blocks = geometry.own_blocks(0).blocks.shape == self.blocks.shape
        applies = linear and tabulated and whole_blocks and isinstance(geometry.penalty, L2)
        if not (applies and self.algorithm.searches):
            return repeated(self.reference, len(weights)), np.zeros(len(weights), dtype=bool)
        pair = rows.get("pair", np.zeros((1, 1, len(self.blocks), len(self.blocks))))
        pair = pair[:, 0] if pair.shape[1] == 1 else np.einsum("rk,rkcd->rcd", weights, pair)
        main = np.einsum("rk,rkc->rc", weights, rows["main"])
        policy, valid = closed_form(main, pair, self.reference[0], self.blocks, strength)
        if geometry.budget is not None:  # the best of all policies is also the best of those within it
            valid &= jax.device_get(geometry.budget).room(policy) > 0
        return policy[:, None], valid

    def distinct(self, solutions: Solutions, player: int | None = None) -> Solutions:
        """The best row (for a player, if one is named), then each other solution that converged."""
        converged = self.converged(solutions)
        height = np.nan_to_num(_sign(player) * solutions.values.objective, nan=-np.inf)
        height += rounding(solutions) * converged  # of those that tie, a converged one comes first
        best, *others = np.argsort(-height, kind="stable")
        kept = [best]
        for row in others:
            apart = np.abs(solutions.policies[kept] - solutions.policies[row]).max(axis=(1, 2))
            if converged[row] and (apart > _SAME).all():
                kept.append(row)
        return take(solutions, np.array(kept))


def rounding(solutions: Solutions) -> np.ndarray:
    """``[row]``: a difference in the objective that is more than rounding."""
    return 1e-11 * (np.abs(solutions.values.optimum) + np.abs(solutions.values.objective))


def _sign(player: int | None) -> int:
    return -1 if player == 1 else 1


def _put(solutions: Solutions, index: np.ndarray, rows: Any) -> None:
    jax.tree.map(lambda whole, part: whole.__setitem__(index, part), solutions, rows)
