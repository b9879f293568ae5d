"""Finding a program's linear predictors, and running each as one product with a design matrix.

Programs pick coefficients by index, multiply them with the profiles, and take differences. Step by step, that
passes over large arrays several times for each chain. But if every step is linear, the result is ``c + X b``
for a few coefficients ``b``. ``X`` is found once, by differentiation, and all chains then share one pass.
"""

from collections.abc import Callable, Sequence
from itertools import compress
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from bayespolicy._arrays import MEMORY, Array, in_batches
from bayespolicy._compile import jit
from bayespolicy.inference.methods.precision import LARGE
from bayespolicy.programs.graphs import Graph, Step, Variable

_LARGEST = MEMORY // 4  # numbers in a design matrix
_SMALLEST = 32 * LARGE
_WORTH = 2  # the most numbers in one, for each that the steps which it replaces pass over
_COLUMNS = 8  # found at a time
# Steps that are linear in all their floating-point inputs together.
_LINEAR = frozenset(
    """add broadcast_in_dim concatenate convert_element_type copy cumsum dynamic_slice gather neg pad
    reduce_sum reshape rev select_n slice split squeeze stack sub transpose unstack""".split()  # noqa: SIM905
)


class _Predictor(NamedTuple):
    """A large variable of a traced function, and the small ones in which it is linear."""

    variable: Variable
    coefficients: list[Variable]


@jax.custom_vjp
def product(matrix: Array, transposed: Array, vector: Array) -> Array:
    """``matrix @ vector``. Under `vmap`, XLA is several times faster with the large matrix on the right."""
    return vector @ transposed


product.defvjp(
    lambda matrix, transposed, vector: (vector @ transposed, matrix),
    lambda matrix, cotangent: (None, None, cotangent @ matrix),
)


def with_design_matrices(function: Callable[..., Array], *example: Any) -> Callable[..., Array]:
    """The same function, for arguments of the example's shapes. Only reverse mode can differentiate it."""
    graph = Graph.of(function, *example)
    predictors = [each for each in _predictors(graph) if _is_worth_a_matrix(graph, each)]
    sources = [graph.part(each.coefficients) for each in predictors]
    products = [_as_product(graph, each, jax.tree.leaves(example)) for each in predictors]
    rest = graph.part(graph.outputs, [each.variable for each in predictors])

    def faster(*arguments: Any) -> Any:
        leaves = jax.tree.leaves(arguments)
        values = [times(source(*leaves)) for times, source in zip(products, sources, strict=True)]
        return rest(*leaves, *values)[0]

    return faster


def _predictors(graph: Graph) -> list[_Predictor]:
    """Each is the end of a run of linear steps: some other kind of step reads it."""
    varying = graph.reached(graph.inputs)
    linear_in: dict[Variable, list[Variable]] = {}
    made_alone: set[Variable] = set()
    found: dict[Variable, list[Variable]] = {}
    for step in graph.needed(graph.outputs):
        inputs = [variable for variable in step.inputs if variable in varying]
        if not inputs:
            continue
        is_large = all(variable.size >= LARGE for variable in step.outputs)
        if is_large and linear_in.keys() >= set(inputs) and _is_linear(step, varying):
            sources = dict.fromkeys(source for variable in inputs for source in linear_in[variable])
            linear_in |= {variable: list(sources) for variable in step.outputs}
            made_alone.update(step.outputs if len(step.outputs) == 1 else ())
            continue
        found |= {variable: linear_in[variable] for variable in inputs if variable in made_alone}
        if len(step.outputs) == 1 and not is_large:
            linear_in[step.outputs[0]] = step.outputs
    return [_Predictor(*pair) for pair in found.items()]


def _is_linear(step: Step, varying: set[Variable]) -> bool:
    """Whether a step is linear, but for a constant, in those of its inputs that vary."""
    varies = [variable in varying for variable in step.inputs]
    if not any(varies):
        return True
    if any(variable.dtype != np.float64 for variable in varying & {*step.inputs, *step.outputs}):
        return False
    if step.called and step.name in ("jit", "pjit"):  # a custom derivative must stay in force
        inside = step.called.reached(compress(step.called.inputs, varies))
        return all(_is_linear(inner, inside) for inner in step.called.steps)
    if step.name == "div":
        return not varies[1]
    return sum(varies) == 1 if step.name in ("mul", "dot_general") else step.name in _LINEAR


def _is_worth_a_matrix(graph: Graph, predictor: _Predictor) -> bool:
    size = predictor.variable.size * sum(variable.size for variable in predictor.coefficients)
    varying = graph.reached(predictor.coefficients)
    steps = graph.needed([predictor.variable], predictor.coefficients)
    passes = sum(step.largest for step in steps if varying.intersection(step.inputs))
    return _SMALLEST <= size <= min(_WORTH * passes, _LARGEST)


def _as_product(
    graph: Graph, predictor: _Predictor, example: Sequence[Array]
) -> Callable[[Sequence[Array]], Array]:
    """From its coefficients to a predictor, as ``c + X b``."""
    steps = graph.part([predictor.variable], predictor.coefficients)
    shapes = [variable.shape for variable in predictor.coefficients]
    *ends, width = np.cumsum([variable.size for variable in predictor.coefficients])

    def value(flat: Array) -> Any:
        coefficients = [
            each.reshape(shape) for each, shape in zip(jnp.split(flat, ends), shapes, strict=True)
        ]
        return steps(*example, *coefficients)[0].ravel()

    along = jit(jax.vmap(lambda direction: jax.jvp(value, (np.zeros(width),), (direction,))))
    constants, transposed = in_batches(along, np.eye(width), _COLUMNS)
    constant, matrix = constants[0].copy(), transposed.T.copy()

    def times(coefficients: Sequence[Array]) -> Array:
        flat = jnp.concatenate([jnp.ravel(each) for each in coefficients])
        return jnp.reshape(constant + product(matrix, transposed, flat), predictor.variable.shape)

    return times
