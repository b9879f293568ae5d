"""Finding a program's linear predictors, and running each as one product with a design matrix.

Programs pick coefficients by index, multiply them with the profiles, and take differences. Step by step, that
passes over large arrays several times for each chain. But if every step is linear, the result is ``c + X b``
for a few coefficients ``b``. ``X`` is found once, by differentiation, and all chains then share one pass.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr

from bayespolicy._arrays import Array, in_batches
from bayespolicy._compile import jit
from bayespolicy.inference.methods.precision import LARGE
from bayespolicy.programs.graphs import needed, part

_LARGEST = 2**22  # numbers in a design matrix
_WORTH = 2  # the most numbers in one, for each that the steps which it replaces pass over
_BATCH = 8  # columns found at a time
# Steps that are linear in all their floating-point inputs together.
_LINEAR = frozenset(
    """add broadcast_in_dim concatenate convert_element_type copy cumsum dynamic_slice gather neg pad
    reduce_sum reshape rev select_n slice split squeeze stack sub transpose unstack""".split()  # noqa: SIM905
)


class _Predictor(NamedTuple):
    """A large variable of a traced function, and the small ones in which it is linear."""

    variable: Any
    coefficients: list[Any]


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
    closed = jax.make_jaxpr(function)(*example)
    predictors = [each for each in _predictors(closed) if _is_worth_a_matrix(closed, each)]
    sources = [part(closed, each.coefficients) for each in predictors]
    products = [_as_product(closed, each, jax.tree.leaves(example)) for each in predictors]
    rest = part(closed, closed.jaxpr.outvars, [each.variable for each in predictors])

    def faster(*arguments: Any) -> Any:
        leaves = jax.tree.leaves(arguments)
        values = [times(source(*leaves)) for times, source in zip(products, sources, strict=True)]
        return rest(*leaves, *values)[0]

    return faster


def _predictors(closed: ClosedJaxpr) -> list[_Predictor]:
    """Each is the end of a run of linear steps: some other kind of step reads it."""
    varying = set(map(id, closed.jaxpr.invars))
    linear_in: dict[int, dict[int, Any]] = {}
    made_alone = set()
    found: dict[int, _Predictor] = {}
    for step in needed(closed, closed.jaxpr.outvars):
        inputs = [var for var in step.invars if id(var) in varying]
        if not inputs:
            continue
        varying.update(map(id, step.outvars))
        is_large = all(var.aval.size >= LARGE for var in step.outvars)
        if is_large and all(id(var) in linear_in for var in inputs) and _is_linear(step, varying):
            sources = {key: source for var in inputs for key, source in linear_in[id(var)].items()}
            linear_in |= {id(var): sources for var in step.outvars}
            made_alone |= {id(step.outvars[0])} if len(step.outvars) == 1 else set()
            continue
        for var in inputs:
            if id(var) in made_alone:
                found[id(var)] = _Predictor(var, list(linear_in[id(var)].values()))
        if len(step.outvars) == 1 and not is_large:
            linear_in[id(step.outvars[0])] = {id(step.outvars[0]): step.outvars[0]}
    return list(found.values())


def _is_linear(step: Any, varying: set[int]) -> bool:
    """Whether a step is linear, but for a constant, in those of its inputs that vary."""
    varies = [id(var) in varying for var in step.invars]
    numbers = [*(var for var in step.invars if id(var) in varying), *step.outvars]
    if not any(varies):
        return True
    if any(var.aval.dtype != np.float64 for var in numbers):
        return False
    name = step.primitive.name
    if name in ("jit", "pjit"):
        inner = step.params["jaxpr"].jaxpr
        reached = {id(var) for var, does in zip(inner.invars, varies, strict=True) if does}
        for equation in inner.eqns:
            if not _is_linear(equation, reached):
                return False
            if reached.intersection(map(id, equation.invars)):
                reached.update(map(id, equation.outvars))
        return True
    if name == "div":
        return not varies[1]
    return sum(varies) == 1 if name in ("mul", "dot_general") else name in _LINEAR


def _is_worth_a_matrix(closed: ClosedJaxpr, predictor: _Predictor) -> bool:
    size = predictor.variable.aval.size * sum(var.aval.size for var in predictor.coefficients)
    reached = set(map(id, predictor.coefficients))
    passes = 0
    for step in needed(closed, [predictor.variable], predictor.coefficients):
        if reached.intersection(map(id, step.invars)):
            reached.update(map(id, step.outvars))
            passes += max(var.aval.size for var in (*step.invars, *step.outvars))
    return bool(32 * LARGE <= size <= min(_WORTH * passes, _LARGEST))


def _as_product(
    closed: ClosedJaxpr, predictor: _Predictor, example: Sequence[Array]
) -> Callable[[Sequence[Array]], Array]:
    """From its coefficients to a predictor, as ``c + X b``."""
    steps = part(closed, [predictor.variable], predictor.coefficients)
    shapes = [var.aval.shape for var in predictor.coefficients]
    *ends, width = np.cumsum([var.aval.size for var in predictor.coefficients])

    def value(flat: Array) -> Any:
        coefficients = [
            each.reshape(shape) for each, shape in zip(jnp.split(flat, ends), shapes, strict=True)
        ]
        return steps(*example, *coefficients)[0].ravel()

    along = jit(jax.vmap(lambda direction: jax.jvp(value, (np.zeros(width),), (direction,))))
    constants, transposed = in_batches(along, np.eye(width), _BATCH)
    constant, matrix = constants[0].copy(), transposed.T.copy()

    def times(coefficients: Sequence[Array]) -> Array:
        flat = jnp.concatenate([jnp.ravel(each) for each in coefficients])
        return jnp.reshape(constant + product(matrix, transposed, flat), predictor.variable.aval.shape)

    return times
