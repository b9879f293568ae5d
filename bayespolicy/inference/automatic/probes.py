"""What the Laplace fit needs to know of a program: its hyperparameters, its prior, and its information.

A hyperparameter sets the spread of other parameters, in one of two forms. In the centred form it changes the
curvature of their prior. In the non-centred form it multiplies them, so that where they are all 0 it leaves
the predictions alone and changes their slopes. A lapse rate is of the second kind, as a learned scale may be.
"""

from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from bayespolicy._arrays import MEMORY, Array, in_batches, take
from bayespolicy._compile import jit
from bayespolicy.data.conjoint import task_weights
from bayespolicy.inference.methods.curvature import Curvature
from bayespolicy.programs.density import Density
from bayespolicy.programs.distributions import entry_weights

_DIRECTIONS = 32  # of the prior's Hessian at a time
_NEGLIGIBLE = 1e-12  # of the largest slope
_ENTRIES = MEMORY // 32  # tasks times parameters in one batch of the information
_TINY = 1e-9  # a relative change that is only rounding


class PosteriorProbes:
    """Derivatives of a program without respondents' own variables."""

    def __init__(self, curvature: Curvature) -> None:
        self.curvature = curvature
        self.density = density = curvature.density

        def log_prior(position: Array) -> Array:
            return density.walk(density.unravel(position)).log_prior

        def prior_along(position: Array, direction: Array) -> tuple[Array, Array]:
            return jax.jvp(jax.grad(log_prior), (position,), (-direction,))

        def weighted_scores(position: Array, weights: Array) -> Array:
            trace = density.program.run(density.constrain(position), density.data.tasks)
            scores = density.program.score(trace)
            # Unavailable alternatives have a constant score, so large that it would drown the others.
            return jnp.vdot(weights, jnp.where(density.data.tasks.available, scores, 0) if wide else scores)

        wide = not density.program.study_outcome.is_scalar
        shape = density.data.tasks.is_none.shape if wide else (density.data.n_tasks,)
        self._weights = np.random.default_rng(0).normal(size=(2, *shape))
        self._prior_along = jit(jax.vmap(prior_along, (None, 0), (None, 0)))
        self._slopes = jit(jax.value_and_grad(weighted_scores))

    @cached_property
    def hyperparameters(self) -> np.ndarray:
        """Where they lie in the density's vector."""
        density = self.density
        rng = np.random.default_rng(0)
        found: list[str] = []
        for name in sorted(
            density.shared, key=lambda name: (name not in density.bounded, len(density.spans[name]))
        ):
            others = density.columns(other for other in density.shared if other not in (name, *found))
            step = np.zeros(density.size)
            step[density.spans[name]] = rng.uniform(0.5, 1, len(density.spans[name]))
            if len(others) and (self._sets_a_prior(step, others) or self._multiplies(step, others)):
                found.append(name)
        return density.columns(found)

    @cached_property
    def others(self) -> np.ndarray:
        """Where the other parameters lie. Here they are called coefficients."""
        return np.delete(np.arange(self.density.size), self.hyperparameters)

    def slopes(self, hyperparameters: np.ndarray) -> np.ndarray:
        """How fast a random sum of the predictions moves with each coefficient, where those are all 0."""
        position = np.zeros(self.density.size)
        position[self.hyperparameters] = hyperparameters
        return np.asarray(self._slopes(position, self._weights[0])[1])[self.others]

    def prior(self, position: np.ndarray, rows: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
        """The log prior's gradient in the coefficients, and some rows of its negative Hessian, or all."""

        def batch(columns: np.ndarray) -> tuple[Array, Array]:
            directions = 1.0 * (columns[:, None] == np.arange(len(position)))
            gradient, products = self._prior_along(position, directions)
            return np.broadcast_to(gradient, directions.shape), products

        gradient, hessian = in_batches(batch, self.others if rows is None else self.others[rows], _DIRECTIONS)
        return gradient[0, self.others], hessian[:, self.others]

    def information(self, position: np.ndarray) -> np.ndarray:
        """The answers' information on the coefficients: expected for choices alone, and otherwise observed.

        A choice with probabilities ``p`` has the information ``Σₐ (2∇√pₐ)(2∇√pₐ)′``. For two outcomes that
        is one term, the square of ``√(p (1 − p)) ∇logit p``. It costs one gradient a task, where the Hessian
        costs a pass over all tasks for each parameter.
        """
        density = self.density
        block = np.ix_(self.others, self.others)
        if density.program.link != "logit" or density.program.observed:
            return self.curvature.at(position, density.shared).likelihood[block]
        data = density.data
        size = min(max(_ENTRIES // density.size, 1), data.n_tasks)
        total = np.zeros((density.size, density.size))
        for first in range(0, data.n_tasks, size):
            rows = first + np.arange(size)
            weights = np.where(rows < data.n_tasks, task_weights(data)[rows % data.n_tasks], 0)
            tasks = take(data.tasks, rows[:, None] % data.n_tasks)
            roots = np.asarray(self._information_roots(position, tasks, weights)).reshape(-1, density.size)
            total += roots.T @ roots
        return total[block]

    @cached_property
    def _information_roots(self) -> Any:
        return jit(jax.vmap(jax.jacrev(partial(_stabilised, self.density)), (None, 0, 0)))

    def _sets_a_prior(self, step: np.ndarray, others: np.ndarray) -> bool:
        rng = np.random.default_rng(1)
        position = rng.uniform(-0.5, 0.5, len(step))
        directions = np.zeros((_DIRECTIONS, len(step)))
        directions[:, others] = rng.normal(size=len(others))
        before, after = (
            np.asarray(self._prior_along(point, directions)[1])[0, others]
            for point in (position, position + step)
        )
        return bool(np.linalg.norm(after - before) > _TINY * np.linalg.norm(before))

    def _multiplies(self, step: np.ndarray, others: np.ndarray) -> bool:
        """The slopes must keep their signs, and change by the same factors in any sum of predictions."""
        ratios = []
        for weights in self._weights:
            (low, before), (high, after) = jax.device_get([self._slopes(x, weights) for x in (-step, step)])
            if not np.isclose(low, high, rtol=_TINY, atol=_TINY):
                return False
            ratios.append(multipliers(after[others], before[others]))
        one, other = ratios
        return bool((one > 0).all() and np.allclose(one, other) and not np.allclose(one, 1))


def multipliers(slopes: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """The ratios of two sets of slopes; 1 for a coefficient on which nothing depends."""
    matters = np.abs(reference) > _NEGLIGIBLE * np.abs(reference).max()
    return np.where(matters, slopes / np.where(matters, reference, 1), 1)


def _stabilised(density: Density, position: Array, task: Any, weight: Array) -> Array:
    """A function of one task whose Jacobian is a square root of its information."""
    task = replace(task, respondent=jnp.zeros(1, dtype=jnp.int32), n_respondents=2)
    trace = density.program.run(density.constrain(position), task)
    weight = weight * entry_weights(trace["outcome"])
    score = density.program.score(trace)
    if density.program.study_outcome.is_scalar:
        variance = jax.nn.sigmoid(score) * jax.nn.sigmoid(-score)
        return jax.lax.stop_gradient(jnp.sqrt(weight * variance)) * score
    root = jnp.sqrt(jnp.reshape(weight, (-1, 1)) * jax.nn.softmax(score))
    return jax.lax.stop_gradient(root) * jax.nn.log_softmax(score)
