"""Hamiltonian Monte Carlo, with all chains in one compiled `Transition`.

A trajectory takes steps along ``H(z, p) = −log density(z) + p′p / 2``, in whitened coordinates, and
its end is accepted with probability ``min(1, exp(−ΔH))``. A standard normal coordinate then keeps a
correlation of ``cos(length)`` with where it began, which is how the warm-up sets the length.

The chains share one step size, one preconditioner and one length, so none waits for another, and the warm-up
learns from them all. The log step size follows Robbins and Monro's recursion, averaged over the second half
of each window. Dual averaging restarts at ten times the step, which windows so short cannot afford.
`benchmarks/adaptation.py` sets the warm-up beside BlackJAX's own adaptations, which were slower.

References
----------
Neal (2011). MCMC using Hamiltonian dynamics. In Handbook of Markov Chain Monte Carlo, 113–162.
Robbins and Monro (1951). A stochastic approximation method. Annals of Mathematical Statistics 22(3), 400–407.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from bayespolicy._progress import progress_bar, stage
from bayespolicy.inference.methods.target import Preconditioner, Target
from bayespolicy.inference.methods.transition import (
    LEAPFROG,
    TWO_STAGE,
    UNPLACED,
    ChainState,
    Move,
    Stats,
    Transition,
)
from bayespolicy.inference.posterior import Posterior, Sampling

_SETTLED_ACCEPTANCE = 0.85  # for a target that is known to be close to normal
_MANY = 1000  # coordinates, whose errors in the energy add up to more than those of a few stiff ones
_WIDEST = 0.5  # a spread over its conditional one, times the step that a standard normal would allow
_THINNING = (2, 3)  # the fewest and the most trajectories to a draw, unless they are long
_EXTENSIONS = 2
_LONG = 30  # steps
_MOST_STEPS = 64  # of the average trajectory
_QUARTER = math.pi / 2  # the time in which a standard normal coordinate forgets where it began
_AUTOCORRELATION = 0.3  # that the slowest coordinate is meant to keep over one trajectory
_NEARLY_NORMAL = 0.6  # the step, over that which a standard normal would allow
_SHORTEST_WINDOW = 8  # from which anything but the step size is learned
_WARMUP = {True: 80, False: 300}
_SHORTER_WARMUP = 200  # of a target whose preconditioner has less to learn from the chains' spread
# Each window's share of the warm-up, and what is learned at its end.
_WINDOWS: tuple[tuple[float, list[str]], ...] = (
    (0.12, ["spread"]),
    (0.18, ["spread"]),
    (0.3, ["spread", "integrator"]),
    (0.15, ["length"]),
    (0.15, ["length"]),
    (0.1, []),
)
# Thousands of respondents put the posterior far from the chains' start, and its curvature changes on the way.
_SHORT_WINDOWS = (
    *((share, ["spread"]) for share in (0.05, 0.05, 0.05, 0.05, 0.07, 0.13)),
    (0.2, ["spread", "integrator"]),
    *_WINDOWS[3:],
)


def sample_hmc(
    target: Target, sampling: Sampling, mixed_poorly: Callable[[np.ndarray], bool] | None = None
) -> Posterior:
    """Warm up, and then keep every few states.

    `mixed_poorly` judges ``[chain, draw, entry]`` positions. Given that, a run that mixed poorly is doubled.
    Given that or the default warm-up, a run that diverged is made again with half the step.
    """
    with stage("Compiling HMC", sampling.progress):
        chains = _Chains(target, sampling)
    warmup = chains.warmup if sampling.warmup is None else sampling.warmup
    windows = _SHORT_WINDOWS if chains.own and target.is_large else _WINDOWS
    ends = np.round(warmup * np.cumsum([share for share, _ in windows])).astype(int)
    with progress_bar("HMC", warmup + sampling.draws, sampling.progress, "steps") as bar:
        for count, (_, learned) in zip(np.diff(ends, prepend=0), windows, strict=True):
            visited = chains.tune(count, bar.update)
            if count < _SHORTEST_WINDOW:
                continue
            if "spread" in learned:
                chains.learn_spread(visited[count // 3 :])
            if "integrator" in learned:
                chains.choose_integrator()
            if "length" in learned:
                chains.learn_length(visited)
        chains.tuned = True
        thinning = chains.thinning(visited)
        kept = chains.room_for(sampling.draws)
        chains.fill(kept, 0, thinning, bar.update)
    for _ in range(_EXTENSIONS):
        if mixed_poorly is None and sampling.warmup is not None:
            break
        if kept["diverging"].any():
            chains.step_size /= 2
            chains.integrator = LEAPFROG
            done = 0
        elif mixed_poorly and mixed_poorly(kept["position"]):
            thinning *= 2
            done = -(-sampling.draws // 2)
            for values in kept.values():
                values[:, :done] = values[:, ::-2][:, ::-1]  # every other draw, up to the last
        else:
            break
        with progress_bar("HMC, for longer", sampling.draws - done, sampling.progress, "steps") as bar:
            chains.fill(kept, done, thinning, bar.update)
    with stage("Collecting the draws", sampling.progress):
        return Posterior(target.draws(kept.pop("position")), stats=kept, markov=True)


class _Chains:
    state: ChainState
    _stats: Stats  # of the last move

    def __init__(self, target: Target, sampling: Sampling) -> None:
        self.target = target
        self.rng = np.random.default_rng(sampling.seed)
        size = target.size
        self._transition = Transition(target, sampling.chains)
        self.step_size = size**-0.25 * (1.0 if target.settled else 0.3)
        own = target.preconditioner.own
        self.length = _QUARTER * (1 if target.settled or target.integrated else 2 if own is None else 1.25)
        self.own = 0 if own is None else own.size  # the first entries, which their map has made easy
        self.integrator = LEAPFROG
        self.tuned = False
        self.guided = own is not None or target.trust < 1 or target.integrated
        self.warmup = _SHORTER_WARMUP if self.guided and self._transition.single else _WARMUP[target.settled]
        start = self.rng.standard_normal((sampling.chains, size)) * (1.0 if target.settled else 0.3)
        preconditioner = target.preconditioner
        self._restart(preconditioner, start)
        lost = ~(self.state.log_density > UNPLACED)
        if lost.any():
            self._restart(preconditioner, start * ~lost[:, None])
        if own is not None and target.adapted is not None:  # its map is still the identity
            positions = preconditioner.place(self.state.position)
            preconditioner = target.adapted(preconditioner, positions[None], self._gradients)
            self._restart(preconditioner, preconditioner.whitened(positions))

    def move(self, count: int = 1) -> Stats:
        """Some trajectories of every chain."""
        moves = [self._random_move() for _ in range(count)]
        inputs = (self.target.inputs, self._on_device)
        self.state, self._stats = self._transition(inputs, self.state, moves, self.tuned)
        return self._stats

    def tune(self, count: int, tick: Callable[[], Any]) -> np.ndarray:
        """Move while adapting the step size, and return the ``[step, chain, entry]`` points visited."""
        visited = np.empty((count, *self.state.position.shape))
        sizes = []
        for i in range(count):
            stats = self.move()
            wanted = _SETTLED_ACCEPTANCE if self.target.settled else self.integrator.acceptance
            self.step_size *= _robbins_monro(i + 1, stats, wanted)
            visited[i] = self.state.position
            sizes.append(self.step_size)
            tick()
        if count:
            self.step_size = float(np.exp(np.log(sizes[count // 2 :]).mean()))
        return visited

    def room_for(self, count: int) -> Stats:
        """Empty ``[chain, draw, ...]`` arrays for positions and their statistics."""
        one = self._stats | {"position": self.state.position}
        return {name: np.empty((len(x), count, *x.shape[1:]), x.dtype) for name, x in one.items()}

    def fill(self, kept: Stats, first: int, thinning: int, tick: Callable[[], Any]) -> None:
        """Write new draws of every chain, from the place `first` on."""
        for draw in range(first, kept["position"].shape[1]):
            stats = self.move(thinning)
            for name, values in (stats | {"position": self.state.unwhitened}).items():
                kept[name][:, draw] = values
            tick()

    def learn_spread(self, visited: np.ndarray) -> None:
        """Whiten by the curvature where the chains are, and then by their spread."""
        positions = self.preconditioner.place(visited)
        preconditioner = self.preconditioner
        moved = (visited[1:] != visited[:-1]).any(axis=2).any(axis=0)
        if not moved.any():
            return
        positions = positions[:, np.resize(np.flatnonzero(moved), len(moved))]  # a stuck chain joins another
        if self.target.adapted is not None:
            preconditioner = self.target.adapted(preconditioner, positions, self._gradients)
        points = preconditioner.whitened(positions).reshape(-1, self.target.size)
        trust = len(points) / (len(points) + (100 if self.target.settled else 10))
        spread = np.clip(points.std(axis=0), 0.01, 100) ** (trust * self.target.trust)
        spread[: self.own] = 1  # their curvature is known better than their spread
        if self.own:  # chains that still drift seem widely spread, and that would make the target stiff
            dense = spread[-len(preconditioner.axes) :]
            dense[:] = np.minimum(dense, _WIDEST * self.target.size**0.25)
        preconditioner = preconditioner._replace(scale=preconditioner.scale * spread)
        self._restart(preconditioner, preconditioner.whitened(positions[-1]))

    def choose_integrator(self) -> None:
        """Leave leapfrog if its step is nearly as long as a standard normal of this size would allow."""
        size = self.target.size
        if self.own and size >= _MANY and self.step_size > _NEARLY_NORMAL * size**-0.25:
            self.integrator = TWO_STAGE
            self.step_size *= 1.4

    def learn_length(self, visited: np.ndarray) -> None:
        """Lengthen trajectories until the slowest coordinate forgets most of its past in one."""
        length = (
            self.length * math.acos(_AUTOCORRELATION) / math.acos(_autocorrelation(visited[..., self.own :]))
        )
        self.length = min(length, _MOST_STEPS * self.step_size, self.integrator.longest)
        self.tuned = True

    def thinning(self, visited: np.ndarray) -> int:
        """The trajectories to a draw. Fewer will do if a few slow coordinates have made them long."""
        correlation = (
            _autocorrelation(visited[..., self.own :])
            if len(visited) >= _SHORTEST_WINDOW
            else _AUTOCORRELATION
        )
        wanted = math.ceil(math.log(0.1) / math.log(correlation))
        costly = self.guided and self._transition.single and self.length / self.step_size > _LONG
        if costly and self.length > self.integrator.thinned_up_to:
            return min(wanted // 3 + 1, 2)
        # A map of respondents makes trajectories short, so that one more costs little beside the warm-up.
        return _THINNING[1] if self.own else int(np.clip(wanted, *_THINNING))

    def _random_move(self) -> Move:
        """Its length varies, so that no chain keeps returning home."""
        chains = len(self.state.position)
        steps = min(self.length / self.step_size, _MOST_STEPS) * self.rng.uniform(0.6, 1.4)
        sizes = self.step_size * self.rng.uniform(0.8, 1.2, chains)
        stages = self.integrator.stages
        seeds = self.rng.integers(2**62, size=chains)
        return Move(seeds, sizes, stages * max(round(steps / stages), 1), self.integrator.b)

    def _gradients(self, preconditioner: Preconditioner, points: np.ndarray) -> np.ndarray:
        """The log density's, at ``[point, entry]`` whitened points."""
        state, _ = self._transition.placed((self.target.inputs, jax.device_put(preconditioner)), points)
        return np.asarray(state.gradient)

    def _restart(self, preconditioner: Preconditioner, points: np.ndarray) -> None:
        """Put the chains somewhere."""
        self.preconditioner = preconditioner
        self._on_device = jax.device_put(preconditioner)
        self.state, self._stats = self._transition.placed((self.target.inputs, self._on_device), points)


def _robbins_monro(
    t: int,
    stats: Stats,
    wanted: float,
    gain: float = 0.3,
    decay: float = 0.6,
    divergence: float = 3,
    floor: float = -4,
) -> float:
    """The factor on the step size after a window's ``t``-th move: ``exp(gain × error / t ** decay)``."""
    error = (stats["acceptance_rate"].mean() - wanted) / (1 - wanted) - divergence * stats["diverging"].any()
    return math.exp(gain * max(error, floor) / t**decay)


def _autocorrelation(visited: np.ndarray) -> float:
    """The slowest coordinate's correlation from one state to the next, less what chance explains."""
    jumps = np.square(np.diff(visited, axis=0)).mean(axis=(0, 1))
    correlation = 1 - jumps / np.maximum(2 * visited.var(axis=(0, 1)), 1e-300)
    chance = math.sqrt(2 * math.log(1 + len(correlation)) / (visited.shape[0] * visited.shape[1]))
    return float(np.clip((correlation.max() - chance) / max(1 - chance, 0.3), _AUTOCORRELATION, 0.9))
