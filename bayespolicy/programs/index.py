"""A single-index model's two halves, read from a program's traced computation.

Such a model predicts ``g(d)``, where only the index ``d``, one number for each task, depends on the profiles.
The link ``g`` may differ by draw and by agent. In the graph of the computation an index is a
dominator: a value through which every path from the profiles to the prediction passes. Cutting the graph
there gives ``d`` at any profiles, and ``g`` at any number, both exactly and both differentiable.

A dominator with two numbers for each task, such as a pair's utilities, has their difference as its index.
Whether an index is of any use is for `structure` to verify.
"""

from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np

from bayespolicy._arrays import Array
from bayespolicy.programs.graphs import Graph, Variable
from bayespolicy.programs.program import Agent, Params, Program

_CONTRAST = np.array([1.0, -1.0])
_CERTAIN = 750.0  # log odds that stand for infinite ones


def indices(
    program: Program, params: Params, agents: Agent, levels: Array, exact: Array | None = None
) -> Array:
    """``[agent, task, dominator]``, from the prediction itself backwards. Give it three tasks or more."""

    def one(agent: Agent) -> Array:
        graph = _score_graph(program, params, agent, levels, exact)
        values = graph.part(_indices_in(graph))(*jax.tree.leaves((levels, exact)))
        columns = [value.reshape(len(levels), -1) for value in values]
        found = [column @ _CONTRAST[: column.shape[1]] for column in columns]
        return jnp.stack(found, axis=-1) if found else jnp.zeros((len(levels), 0))

    return program._over_agents(one, agents)


def link_at(program: Program, params: Params, agents: Agent, dominator: int, index: Array) -> Array:
    """``[agent, point]``: the scores at some ``[agent, point]`` values of an index."""
    levels = jnp.zeros((index.shape[1], len(program.layout), len(program.design.factors)), dtype=jnp.int32)

    def one(row: Any) -> Array:
        agent, points = row
        graph = _score_graph(program, params, agent, levels, None)
        cut = _indices_in(graph)[dominator]
        rest = graph.part(graph.outputs, [cut])

        def link(points: Array) -> Any:
            value = jnp.zeros(cut.shape, cut.dtype).reshape(len(points), -1).at[:, 0].set(points)
            return rest(levels, value.reshape(cut.shape))[0]

        # Far out a program's log odds may overflow, which must not reach the other points' derivatives.
        first = jax.lax.stop_gradient(link(points))
        overflows = jnp.isinf(first) & (program.link == "logit")
        safe = link(jnp.where(overflows, points[len(points) // 2], points))
        return jnp.where(overflows, _CERTAIN * jnp.sign(first), safe)

    return program._over_agents(one, cast(Agent, (agents, index)))


def _score_graph(program: Program, params: Params, agent: Agent, levels: Array, exact: Array | None) -> Graph:
    """The computation of one agent's scores, as a function of the profiles."""

    def score(levels: Array, exact: Array | None) -> Array:
        return program.score(program._run_for(params, agent, levels, agent.latent_class, exact))

    return Graph.of(score, levels, exact)


def _indices_in(graph: Graph) -> list[Variable]:
    """The dominators that hold one or two real numbers for each task, from the last backwards."""
    tasks = graph.inputs[0].shape[0]
    return [
        variable
        for variable in reversed(_dominators(graph))
        if variable.shape[:1] == (tasks,)
        and variable.size <= len(_CONTRAST) * tasks
        and jnp.issubdtype(variable.dtype, jnp.floating)
    ]


def _dominators(graph: Graph) -> list[Variable]:
    """In order, each variable that is at some point the only one still to be read that the inputs reach."""
    steps = graph.needed(graph.outputs)
    last_read = {variable: number for number, step in enumerate(steps) for variable in step.inputs}
    last_read |= dict.fromkeys(graph.outputs, len(steps))
    waiting = set(graph.inputs)
    found: list[Variable] = []
    for number, step in enumerate(steps):
        if waiting.intersection(step.inputs):
            waiting = {each for each in waiting.union(step.outputs) if last_read.get(each, -1) > number}
            if len(waiting) == 1:
                found.extend(waiting)
    return found
