"""Each respondent's own likelihood, differentiated at a point of their own."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from bayespolicy._arrays import MEMORY, Array
from bayespolicy._compile import jit
from bayespolicy.data.conjoint import task_weights
from bayespolicy.data.tasks import rows_by_respondent
from bayespolicy.programs.classes import class_log_joint
from bayespolicy.programs.density import Density

_ENTRIES = MEMORY // 16  # tasks times parameters in one batch of respondents


def hessian_products(density: Density, position: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """The map from ``[respondent, entry]`` vectors to their products with each one's negative Hessian."""
    data = density.data
    rows, real = rows_by_respondent(data.tasks)
    within = task_weights(data)[rows] * real / density.weights[:, None]
    tasks = replace(data.tasks.take(rows), respondent=np.zeros_like(rows), n_respondents=2)
    each = (tasks, data.outcome[rows], within, density.weights)

    def one(inputs: tuple[Any, Array]) -> Array:
        (tasks, outcome, within, weight), direction = inputs
        alone = replace(data, tasks=tasks, outcome=outcome)

        def share(position: Array) -> Array:
            joint = class_log_joint(density.program, alone, density.constrain(position), within)
            return -weight * jax.nn.logsumexp(joint[:, 0])

        return jax.jvp(jax.grad(share), (position,), (direction,))[1]

    batch = max(_ENTRIES // (rows.shape[1] * density.size), 1)
    products = jit(lambda *inputs: jax.lax.map(one, inputs, batch_size=batch))
    return lambda directions: np.asarray(products(each, directions))
