"""Running the large steps of a traced function in single precision, which about halves their time.

The function is traced in double precision, as everything is, and its steps are then run again one by one. So
a program needs no change, and its arrays are never handed to JAX in two precisions. Small steps, sums down to
one number, and steps of any kind that is not listed here stay as they were.
"""

from collections.abc import Callable, Sequence
from functools import cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from bayespolicy.programs.graphs import Graph, Step, Variable

LARGE = 2048  # numbers in a step's largest array

_LOWERED = frozenset(
    """abs add add_any broadcast_in_dim concatenate convert_element_type div dot_general eq erf erfc exp expm1
    gather ge gt integer_pow is_finite le log log1p logistic lt max min mul ne neg pad pow reduce_max
    reduce_sum reshape rev rsqrt scatter-add select_n sign slice split sqrt square squeeze stack stop_gradient
    sub tanh transpose unstack""".split()  # noqa: SIM905
)


class Footprint(NamedTuple):
    """The sizes of the largest arrays that a function of a point touches."""

    varying: int  # of those that depend on the point
    shared: int  # of the matrices that do not, and that a plain matrix product takes


def footprint(graph: Graph) -> Footprint:
    """That of a computation whose last input is the point."""
    varying = graph.reached(graph.inputs[-1:])
    products = [step for step in graph.steps if varying.intersection(step.inputs) and _is_plain_product(step)]
    shared = [variable.size for step in products for variable in step.inputs if variable not in varying]
    return Footprint(max(variable.size for variable in varying), max(shared, default=0))


def in_single_precision(function: Callable[..., Any]) -> Callable[..., Any]:
    """The same function, with outputs of the same types. Take derivatives before this, and not of it."""

    def lowered(*arguments: Any) -> Any:
        graph = Graph.of(function, *arguments)
        values = _run(graph, jax.tree.leaves(arguments))
        return graph.as_returned(map(jnp.asarray, values, [output.dtype for output in graph.outputs]))

    return lowered


def _run(graph: Graph, arguments: Sequence[Any]) -> list[Any]:
    values = dict(zip(graph.inputs, arguments, strict=True))

    @cache  # so that a large constant is copied once
    def read(variable: Variable, dtype: Any = None) -> Any:
        value = values.get(variable, variable.value)
        if dtype is None or variable.dtype not in (np.float32, np.float64):
            return value
        with np.errstate(over="ignore"):
            return (jnp if isinstance(value, jax.core.Tracer) else np).asarray(value, dtype)

    for step in graph.steps:
        if step.called:
            results = _run(step.called, [read(variable) for variable in step.inputs])
        elif step.name in _LOWERED and step.largest >= LARGE and any(v.size != 1 for v in step.outputs):
            results = _in_float32(step, [read(variable, np.dtype(np.float32)) for variable in step.inputs])
        else:
            results = step.run([read(variable, variable.dtype) for variable in step.inputs])
        values.update(zip(step.outputs, results, strict=True))
    return [read(variable) for variable in graph.outputs]


def _is_plain_product(step: Step) -> bool:
    """Whether it is a matrix product with no batch axis, or a call that holds one."""
    if step.called:
        return any(map(_is_plain_product, step.called.steps))
    return step.name == "dot_general" and not step.params["dimension_numbers"][1][0]


def _in_float32(step: Step, inputs: list[Any]) -> list[Any]:
    if step.name == "scatter-add":  # it holds a traced addition, which has a precision of its own
        kept = ("dimension_numbers", "indices_are_sorted", "unique_indices", "mode")
        return [jax.lax.scatter_add(*inputs, **{name: step.params[name] for name in kept})]
    if step.name == "log1p":  # it is much slower than this, and no more use to a gradient
        return [jnp.log(1 + inputs[0])]
    double = {
        name for name, value in step.params.items() if isinstance(value, np.dtype) and value.name == "float64"
    }
    return step.run(inputs, **dict.fromkeys(double, np.dtype(np.float32)))
