"""A single-index model's two halves, read from a program's traced computation.

Such a model predicts ``g(d)``, where only the index ``d``, one number for each task, depends on the profiles.
The link ``g`` may differ by draw and by kind of respondent. In the graph of the computation an index is a
dominator: a value through which every path from the profiles to the prediction passes. Cutting the graph
there gives ``d`` at any profiles, and ``g`` at any number, both exactly and both differentiable.

A dominator with two numbers for each task, such as a pair's utilities, has their difference as its index.
Whether an index is of any use is for `structure` to verify.
"""

from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr

from bayespolicy._arrays import Array
from bayespolicy.programs.graphs import needed, part
from bayespolicy.programs.program import Kind, Params, Program

_CONTRAST = np.array([1.0, -1.0])
_CERTAIN = 750.0  # log odds that stand for infinite ones


def indices(
    program: Program, params: Params, kinds: Kind, levels: Array, exact: Array | None = None
) -> Array:
    """``[kind, task, dominator]``, from the prediction itself backwards. Give it three tasks or more."""

    def one(kind: Kind) -> Array:
        graph = _Graph(program, params, kind, levels, exact)
        values = part(graph.closed, graph.dominators)(*graph.inputs)
        columns = [value.reshape(len(levels), -1) for value in values]
        found = [column @ _CONTRAST[: column.shape[1]] for column in columns]
        return jnp.stack(found, axis=-1) if found else jnp.zeros((len(levels), 0))

    return program._over_kinds(one, kinds)


def link_at(program: Program, params: Params, kinds: Kind, dominator: int, index: Array) -> Array:
    """``[kind, point]``: the scores at some ``[kind, point]`` values of an index."""
    levels = jnp.zeros((index.shape[1], len(program.layout), len(program.design.factors)), dtype=jnp.int32)

    def one(row: Any) -> Array:
        kind, points = row
        graph = _Graph(program, params, kind, levels, None)
        cut = graph.dominators[dominator]
        rest = part(graph.closed, graph.closed.jaxpr.outvars, [cut])

        def link(points: Array) -> Any:
            value = jnp.zeros(cut.aval.shape, cut.aval.dtype).reshape(len(points), -1).at[:, 0].set(points)
            return rest(*graph.inputs, value.reshape(cut.aval.shape))[0]

        # Far out a program's log odds may overflow, which must not reach the other points' derivatives.
        first = jax.lax.stop_gradient(link(points))
        overflows = jnp.isinf(first) & (program.link == "logit")
        safe = link(jnp.where(overflows, points[len(points) // 2], points))
        return jnp.where(overflows, _CERTAIN * jnp.sign(first), safe)

    return program._over_kinds(one, cast(Kind, (kinds, index)))


class _Graph:
    """The computation of one kind of respondent's scores, as a function of the profiles."""

    def __init__(
        self, program: Program, params: Params, kind: Kind, levels: Array, exact: Array | None
    ) -> None:
        def score(levels: Array, exact: Array | None) -> Array:
            return program.score(program._run_for(params, kind, levels, kind.latent_class, exact))

        self.closed = jax.make_jaxpr(score)(levels, exact)
        self.inputs = jax.tree.leaves((levels, exact))
        equations = needed(self.closed, self.closed.jaxpr.outvars)
        self.dominators = [
            var
            for var in reversed(_dominators(self.closed.jaxpr, equations))
            if var.aval.shape[:1] == (len(levels),)
            and var.aval.size <= len(_CONTRAST) * len(levels)
            and jnp.issubdtype(var.aval.dtype, jnp.floating)
        ]


def _dominators(jaxpr: Jaxpr, equations: list[Any]) -> list[Any]:
    """In order, each variable that is at some point the only one still to be read that the inputs reach."""
    last_read = {id(var): step for step, equation in enumerate(equations) for var in equation.invars}
    last_read |= {id(var): len(equations) for var in jaxpr.outvars}
    waiting = {id(var): var for var in jaxpr.invars}
    found: list[Any] = []
    for step, equation in enumerate(equations):
        if not any(id(var) in waiting for var in equation.invars):
            continue
        waiting |= {id(var): var for var in equation.outvars}
        waiting = {key: var for key, var in waiting.items() if last_read.get(key, -1) > step}
        if len(waiting) == 1:
            found.extend(waiting.values())
    return found
