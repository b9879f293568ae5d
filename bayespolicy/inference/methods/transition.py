"""One HMC transition of all chains, compiled in the way that suits a target's arrays.

The integrator's steps need only gradients, and a large target takes those in single precision. The steps are
reversible and keep volume whatever the gradient's error. The density at the end, which decides whether the
move is accepted, is in double precision. So rounding can cost a rejection, but cannot bias the draws.

Steps come in pairs, whose three updates of the momentum take shares ``b``, ``1 − 2b`` and ``b`` of the pair's
time. Leapfrog has ``b = 1/4``. A slightly smaller ``b`` keeps the energy much better at the same cost, but is
stable only up to two thirds of the step. So it suits a target of many coordinates, none of them stiff.

References
----------
Blanes, Casas and Sanz-Serna (2014). Numerical integrators for the Hybrid Monte Carlo method. SIAM Journal on
Scientific Computing 36(4), A1556–A1580.
"""

import math
from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np

from bayespolicy._arrays import Array, joined, padded, take
from bayespolicy._compile import jit, on_cpu, traced_once
from bayespolicy._threads import cores, side_by_side
from bayespolicy.inference.methods.linear import with_design_matrices
from bayespolicy.inference.methods.precision import LARGE, footprint, in_single_precision
from bayespolicy.inference.methods.target import Preconditioner, Target
from bayespolicy.programs.graphs import Graph

UNPLACED = -1e300  # a log density from which any move is accepted
_DIVERGENCE = 1000.0  # a rise in energy
_MOSTLY_SHARED = 0.25  # a chain's largest array, over the design matrix

Inputs = tuple[Any, Preconditioner]  # the target's own, and the map from whitened coordinates
Stats = dict[str, np.ndarray]


class Scheme(NamedTuple):
    """The integrator for one ``b``, and how to use it. A standard normal's orbit has the length 2π."""

    b: float
    stages: int  # a trajectory's steps are a multiple of this
    acceptance: float  # the rate to tune for
    longest: float  # trajectory, beyond which a fresh momentum gains as much as a longer path
    thinned_up_to: float  # costly trajectories that are longer need less thinning


LEAPFROG = Scheme(b=0.25, stages=1, acceptance=0.9, longest=math.inf, thinned_up_to=math.pi)
TWO_STAGE = Scheme(b=0.21178, stages=2, acceptance=0.85, longest=2 * math.pi, thinned_up_to=math.inf)


class ChainState(NamedTuple):
    """Where the chains are, in whitened coordinates."""

    position: Any
    log_density: Any
    gradient: Any
    unwhitened: Any  # the position in the target's own coordinates


class Move(NamedTuple):
    """One trajectory of each chain."""

    seeds: np.ndarray  # [chain]
    step_sizes: np.ndarray  # [chain]
    steps: int
    b: float


class Transition:
    """BlackJAX's integrator with a unit mass matrix, and then the Metropolis step."""

    def __init__(self, target: Target, chains: int) -> None:
        of_position = with_design_matrices(target.log_density, target.inputs, np.zeros(target.size))

        @traced_once
        def log_density(inputs: Inputs, point: Array) -> Array:
            position, log_jacobian = inputs[1].place_one(point)
            return of_position(inputs[0], position) + log_jacobian

        call = Graph.of(log_density, (target.inputs, target.preconditioner), np.zeros(target.size)).steps[-1]
        sizes = footprint(cast(Graph, call.called))
        self.single = sizes.varying >= LARGE
        # Chains in one `vmap` share each pass over a design matrix. Where that is not most of the work, large
        # arrays are faster one chain at a time on a CPU.
        self._together = not (self.single and on_cpu()) or sizes.varying < _MOSTLY_SHARED * sizes.shared
        groups = 1 if self._together else max(n for n in range(1, cores() + 1) if chains % n == 0)
        self._group = chains // groups
        self._compiled = cache(partial(_compiled, log_density, self._together))
        self._ready: set[bool] = set()  # the precisions that have been compiled

    def __call__(
        self, inputs: Inputs, state: ChainState, moves: Sequence[Move], tuned: bool
    ) -> tuple[ChainState, Stats]:
        """Make some moves in turn. The statistics are the last one's, but any may have diverged.

        Once the step size is `tuned`, a trajectory that ends in NaN may have overflowed single precision. If
        it fares better in double precision, that is used from then on.
        """
        moved, stats, lost = self._run(self.single, inputs, state, moves)
        if self.single and tuned and lost.any():
            moved, stats, _ = self._run(False, inputs, state, moves)
            self.single = bool(stats["diverging"][lost].all())
        return moved, stats

    def placed(self, inputs: Inputs, points: np.ndarray) -> tuple[ChainState, Stats]:
        """Any number of chains, at some points. A step of size zero needs nothing more compiled."""
        state = ChainState(points, np.full(len(points), UNPLACED), np.zeros_like(points), points)
        still = Move(np.zeros(len(points), dtype=np.int64), np.zeros(len(points)), 1, LEAPFROG.b)
        return self(inputs, state, [still], tuned=False)

    def _run(self, single: bool, inputs: Inputs, state: ChainState, moves: Sequence[Move]) -> Any:
        """Chains that move one at a time are shared among the cores, which changes no draw."""
        kernel = self._compiled(single)

        def run(group: np.ndarray) -> Any:
            own = take(state, group)
            records = []
            for seeds, step_sizes, steps, b in moves:
                own, *record = kernel(inputs, own, seeds[group], step_sizes[group], steps, b)
                records.append(record)
            stats, lost = zip(*jax.device_get(records), strict=True)
            diverging = np.any([each["diverging"] for each in stats], axis=0)
            return jax.device_get(own), stats[-1] | {"diverging": diverging}, np.any(lost, axis=0)

        count = len(state.position)
        each: Any = side_by_side if single in self._ready and not self._together else map
        parts = joined(each(run, padded(count, self._group)))
        self._ready.add(single)
        return take(parts, slice(count))


def _compiled(log_density: Callable[[Inputs, Array], Array], together: bool, single: bool) -> Any:
    from blackjax.mcmc.integrators import IntegratorState, generate_euclidean_integrator

    gradient = jax.grad(log_density, argnums=1)
    if single:
        gradient = in_single_precision(gradient)

    def kinetic(momentum: Array) -> Array:
        return momentum @ momentum / 2

    def one(inputs: Inputs, count: Array, b: Array, chain: tuple[ChainState, Array, Array]) -> Any:
        # The integrator would compute the density at every step. This gives it the gradient alone.
        steering = jax.custom_jvp(lambda _: jnp.zeros(()))
        steering.defjvp(lambda at, along: (jnp.zeros(()), gradient(inputs, at[0]) @ along[0]))
        state, seed, step = chain

        def advance(i: Array, moving: Any) -> Any:
            before = jnp.where(i % 2, 1 - 2 * b, 2 * b)  # the share of the step's update of the momentum
            return generate_euclidean_integrator([before, 1.0, 1 - before])(steering, kinetic)(moving, step)

        first, second = jax.random.split(jax.random.key(seed))
        momentum = jax.random.normal(first, state.position.shape)
        start = IntegratorState(state.position, momentum, jnp.zeros(()), state.gradient)
        end = jax.lax.fori_loop(0, count, advance, start)
        there = end.position
        proposal = ChainState(
            there, log_density(inputs, there), end.logdensity_grad, inputs[1].place_one(there)[0]
        )
        before = kinetic(momentum) - state.log_density
        after = kinetic(end.momentum) - proposal.log_density
        lost = ~jnp.isfinite(after)
        rise = jnp.where(lost, jnp.inf, after - before)
        accepted = jnp.log(jax.random.uniform(second)) < -rise
        state = jax.tree.map(partial(jnp.where, accepted), proposal, state)
        stats = {
            "diverging": rise > _DIVERGENCE,
            "acceptance_rate": jnp.exp(-jnp.maximum(rise, 0)),
            "energy": jnp.where(accepted, after, before),
            "lp": state.log_density,
            "n_steps": count,
        }
        return state, stats, lost

    def every(inputs: Inputs, state: ChainState, seeds: Array, steps: Array, count: Array, b: Array) -> Any:
        move = partial(one, inputs, count, b)
        return jax.vmap(move)((state, seeds, steps)) if together else jax.lax.map(move, (state, seeds, steps))

    return jit(every)
