"""Parts of a traced computation."""

from collections.abc import Callable, Sequence
from typing import Any

from jax.extend.core import ClosedJaxpr, jaxpr_as_fun


def needed(closed: ClosedJaxpr, outputs: Sequence[Any], given: Sequence[Any] = ()) -> list[Any]:
    """The equations from which some variables can be reached, other than through the `given` ones."""
    known = set(map(id, given))
    wanted = set(map(id, outputs)) - known
    found = []
    for equation in reversed(closed.jaxpr.eqns):
        if wanted.intersection(map(id, equation.outvars)):
            wanted.update(set(map(id, equation.invars)) - known)
            found.append(equation)
    return found[::-1]


def part(closed: ClosedJaxpr, outputs: Sequence[Any], given: Sequence[Any] = ()) -> Callable[..., list[Any]]:
    """Some variables, as a function of the computation's own inputs and then the `given` variables."""
    jaxpr = closed.jaxpr
    equations = needed(closed, outputs, given)
    cut = jaxpr.replace(invars=[*jaxpr.invars, *given], outvars=list(outputs), eqns=equations)
    function: Callable[..., list[Any]] = jaxpr_as_fun(ClosedJaxpr(cut, closed.consts))
    return function
