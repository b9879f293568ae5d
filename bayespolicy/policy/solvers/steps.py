"""The solvers' loops, for one draw.

With ``R`` the penalty's best response, ``y`` the dual variable and ``T(y) = ±∇Q(R(y)) / strength`` its
target, a solution is a zero of ``F(y) = T(y) − y``. For a damping ``η``::

    mirror ascent [1]:        y ← y + η·F(y), with η by the secant rule of [2]
    Mirror-Prox [3]:          z = y + η·F(y), then y ← y + η·(T(z) − y)
    pseudo-transient [4]:     y ← y + (I/δ − F′(y))⁻¹ F(y), which is Newton's step as δ grows

Every loop evaluates the objective at one place in its body, which halves the time to compile it.

References
----------
.. [1] Beck and Teboulle (2003), "Mirror descent and nonlinear projected subgradient methods for convex
   optimization", Operations Research Letters 31(3), 167–175.
.. [2] Barzilai and Borwein (1988), "Two-point step size gradient methods", IMA Journal of Numerical
   Analysis 8(1), 141–148.
.. [3] Nemirovski (2004), "Prox-method with rate of convergence O(1/t) for variational inequalities with
   Lipschitz continuous monotone operators and smooth convex-concave saddle point problems", SIAM Journal on
   Optimization 15(1), 229–251.
.. [4] Kelley and Keyes (1998), "Convergence analysis of pseudo-transient continuation", SIAM Journal on
   Numerical Analysis 35(2), 508–523.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from bayespolicy._arrays import Array
from bayespolicy.policy.penalties import KL, block_total
from bayespolicy.policy.problem import Geometry, Objective, signs_of

_ROUNDING = 1e-13  # a relative fall in the objective that is not downhill
_CONTRACTION = 0.9  # the largest correction that Mirror-Prox accepts, beside its move
_LINEAR = 0.5  # the largest miss of the linear model that Newton's steps accept, beside the drift


class Job(NamedTuple):
    """What may differ between the rows of a batch, beside the draw."""

    start: Array  # [player, cell]
    strength: Any
    steps: Any  # the most that may be taken
    tolerance: Any
    free: Array  # [player]: who may move, in `mirror_prox`
    rate: Any  # of steps of a fixed size


class LastIterate(NamedTuple):
    """Where a loop stopped."""

    policies: Array
    targets: Array  # T(y)
    value: Array
    residual: Array
    steps: Array


class Algorithm(NamedTuple):
    """A loop, and the same with steps of a fixed size and number, which can be differentiated."""

    name: str
    run: Callable[[Objective, Job], LastIterate]
    unrolled: Callable[[Objective, Job, int], Array]
    passes: int = 1  # evaluations of the objective for each new point
    batched: bool = True  # many draws may run at once
    # It may use the closed form, many starts and Newton's steps. If not, it runs once, from the reference.
    searches: bool = True
    keeps_budget: bool = True  # it moves by `Geometry.best_response`, which holds the multiplier


class _Point(NamedTuple):
    dual: Array
    policies: Array
    target: Array
    value: Array
    height: Array  # the objective
    residual: Array

    @property
    def drift(self) -> Array:
        return self.target - self.dual


def mirror_ascent(objective: Objective, job: Job) -> LastIterate:
    """For a lone policy. No step goes downhill."""

    def body(old: _Point, step: Array, damping: Array) -> tuple[_Point, Array]:
        new = _evaluated(objective, old.dual + damping * old.drift)
        before, after = (_along(objective, old.policies, new.policies, point.drift) for point in (old, new))
        secant = jnp.where(before > after, damping * before / (before - after), 2 * damping)
        uphill = (step < 0) | (new.height >= old.height - _ROUNDING * (jnp.abs(new.value) + job.strength))
        damping = jnp.where(uphill, jnp.clip(secant, damping / 4, 4 * damping), damping / 4)
        return _choose(uphill, new, old), jnp.where(step < 0, 1.0, jnp.minimum(damping, 50.0))

    return _iterate(body, objective, job, 1.0)


def mirror_prox(objective: Objective, job: Job) -> LastIterate:
    """Extragradient steps, fitted to the local Lipschitz constant.

    Each pass is half a step: at a new point, or at its look-ahead. With one player held still it finds
    the other's best response, so a game needs no second program.
    """

    def body(base: _Point, _: Array, trial: Array, looking: Array, damping: Array) -> tuple[Any, ...]:
        arrived = _evaluated(objective, trial, job.free)
        corrected = base.dual + damping * (arrived.target - base.dual)
        ahead = objective.geometry.best_response(corrected)
        correction = _along(objective, arrived.policies, ahead, corrected - trial)
        move = _along(objective, base.policies, arrived.policies, trial - base.dual)
        ratio = jnp.sqrt(jnp.maximum(correction, 0) / jnp.maximum(move, 1e-40))
        accepted = looking & (ratio < _CONTRACTION)
        damping = jnp.where(looking, jnp.minimum(damping * jnp.clip(0.7 / ratio, 0.2, 1.5), 1.0), damping)
        base = _choose(looking, base, arrived)
        return base, jnp.where(accepted, corrected, base.dual + damping * base.drift), ~accepted, damping

    return _iterate(body, objective, job, objective.geometry.dual(job.start), False, 1.0)


def newton(objective: Objective, job: Job) -> LastIterate:
    """Pseudo-transient steps, which lengthen into Newton's as the linear model proves good."""

    def drift(point: _Point) -> Array:
        return jnp.where(objective.geometry.reference > 0, point.drift, 0).ravel()

    def evaluated(dual: Array) -> tuple[Array, _Point]:
        point = _evaluated(objective, dual)
        return drift(point), point

    def body(old: _Point, step: Array, jacobian: Array, length: Array) -> tuple[_Point, Array, Array]:
        move = jnp.linalg.solve(jnp.eye(len(jacobian)) / length - jacobian, drift(old))
        slope, new = jax.jacfwd(evaluated, has_aux=True)(old.dual + move.reshape(old.dual.shape))
        miss = jnp.linalg.norm(drift(new) - move / length)
        good = (step < 0) | (miss <= _LINEAR * jnp.linalg.norm(drift(old)))
        point, jacobian = _choose(good, (new, slope.reshape(jacobian.shape)), (old, jacobian))
        return point, jacobian, jnp.where(good, jnp.minimum(3 * length, 1e12), length / 5)

    return _iterate(body, objective, job, jnp.zeros((job.start.size, job.start.size)), 0.1)


def ascent_descent(objective: Objective, job: Job) -> LastIterate:
    """Simultaneous gradient steps on the policies' logits, exactly as many as asked."""
    softmax = _softmax(objective)
    start = softmax.dual(job.start)
    logits = jax.lax.fori_loop(0, job.steps, lambda _, logits: _logit_step(objective, job, logits), start)
    policies = softmax.best_response(logits)
    value, target = objective.target(policies)
    return LastIterate(policies, target, value, objective.residual(policies, target) + 0 * value, job.steps)


def _logit_step(objective: Objective, job: Job, logits: Array) -> Array:
    def height(logits: Array) -> Array:
        policies = _softmax(objective).best_response(logits)
        return objective.penalised(objective.value(policies), policies)

    return logits + job.rate * signs_of(logits)[:, None] * jax.grad(height)(logits)


def _unrolled_logits(objective: Objective, job: Job, steps: int) -> Array:
    return _unrolled(partial(_logit_step, objective, job), _softmax(objective), job, steps)


def _unrolled_mirror(passes: int, objective: Objective, job: Job, steps: int) -> Array:
    def step(dual: Array) -> Array:
        ahead = dual
        for _ in range(passes):
            _, target = objective.target(objective.geometry.best_response(ahead))
            ahead = dual + job.rate * (target - dual)
        return ahead

    return _unrolled(step, objective.geometry, job, steps)


def _unrolled(step: Callable[[Array], Array], geometry: Geometry, job: Job, steps: int) -> Array:
    """Differentiating this keeps one dual variable per step, and recomputes the rest."""
    body = jax.checkpoint(lambda dual, _: (step(dual), None))
    last, _ = jax.lax.scan(body, geometry.dual(job.start), length=steps)
    return geometry.best_response(last)


MIRROR_ASCENT = Algorithm("mirror ascent", mirror_ascent, partial(_unrolled_mirror, 1))
MIRROR_PROX = Algorithm("Mirror-Prox", mirror_prox, partial(_unrolled_mirror, 2), passes=2)
NEWTON = MIRROR_ASCENT._replace(name="Newton", run=newton, batched=False)  # its Jacobian is a batch already
ASCENT_DESCENT = Algorithm(
    "ascent-descent", ascent_descent, _unrolled_logits, searches=False, keeps_budget=False
)


def _softmax(objective: Objective) -> Geometry:
    return replace(objective.geometry, penalty=KL(1.0))


def _evaluated(objective: Objective, dual: Array, free: Array | None = None) -> _Point:
    """The point at a dual variable. A player who is not `free` is on target already."""
    policies = objective.geometry.best_response(dual)
    value, target = objective.target(policies)
    if free is not None:
        target = jnp.where(free[:, None] > 0, target, dual)
    residual = objective.residual(policies, target) + 0 * value  # NaN if the value is
    return _Point(dual, policies, target, value, objective.penalised(value, policies), residual)


def _iterate(body: Callable[..., Any], objective: Objective, job: Job, *state: Any) -> LastIterate:
    """Repeat ``point, *state = body(point, step, *state)``. Step −1 evaluates the start."""

    def unfinished(carry: tuple[Any, ...]) -> Array:
        point, step, *_ = carry
        # A residual of NaN compares false, so such a draw stops at once and holds up no other.
        return (point.residual > job.tolerance) & (step < job.steps)

    def advance(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        _, step, *_ = carry
        point, *state = body(*carry)
        return point, step + 1, *state

    dual = objective.geometry.dual(job.start)
    infinite = jnp.asarray(jnp.inf, dtype=float)
    first = _Point(dual, job.start, dual, -infinite, -infinite, infinite)
    carry: Any = (first, -1, *state)
    point, steps, *_ = jax.lax.while_loop(unfinished, advance, carry)
    return LastIterate(point.policies, point.target, point.value, point.residual, steps)


def _choose(condition: Array, first: Any, second: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), first, second)


def _along(objective: Objective, start: Array, end: Array, direction: Array) -> Array:
    """``(end − start)·direction``, less each block's constant, whose rounding would swamp it."""
    return jnp.sum((end - start) * (direction - block_total(direction * end, objective.geometry.blocks)))
