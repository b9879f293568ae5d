"""A traced computation as a graph of steps. No other file knows how JAX holds one.

JAX is merging its two classes of jaxpr, with and without constants. What is used here holds for either.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cached_property
from typing import Any

import jax

# Steps that only call another graph, with the parameter that holds it.
_CALLS = {"jit": "jaxpr", "pjit": "jaxpr", "custom_jvp_call": "call_jaxpr", "custom_vjp_call": "call_jaxpr"}


class Variable:
    """An array of a computation. A constant has a `value`."""

    def __init__(self, atom: Any) -> None:
        self.atom = atom
        self.value: Any = getattr(atom, "val", None)
        self.shape: tuple[int, ...] = getattr(atom.aval, "shape", ())  # a callback's token has none
        self.dtype: Any = getattr(atom.aval, "dtype", None)
        self.size = math.prod(self.shape)


class Step:
    """One primitive operation."""

    def __init__(self, equation: Any, inputs: list[Variable], outputs: list[Variable]) -> None:
        self.equation = equation
        self.name: str = equation.primitive.name
        self.params: dict[str, Any] = equation.params
        self.inputs = inputs
        self.outputs = outputs

    @cached_property
    def called(self) -> "Graph | None":
        """The graph that it runs on its inputs, if that is all that it does."""
        return Graph(self.params[_CALLS[self.name]]) if self.name in _CALLS else None

    @property
    def largest(self) -> int:
        """The size of its largest array."""
        return max(variable.size for variable in (*self.inputs, *self.outputs))

    def run(self, inputs: Sequence[Any], **changed: Any) -> list[Any]:
        """Its outputs for other inputs, with any parameters changed."""
        primitive = self.equation.primitive
        results = primitive.bind(*inputs, **self.params | changed)
        return list(results) if primitive.multiple_results else [results]


class Graph:
    """The steps of a computation, in order. Its inputs and outputs are the leaves of a function's."""

    def __init__(self, traced: Any, returned: Any = None) -> None:
        self.returned = returned  # the function's tree of outputs, as shapes
        self._traced = traced
        self._jaxpr = jaxpr = getattr(traced, "jaxpr", traced)
        variables: dict[int, Variable] = {}

        def wrapped(atoms: Iterable[Any]) -> list[Variable]:
            return [variables.setdefault(id(a), Variable(a)) for a in atoms]

        self._closed_over = wrapped(jaxpr.constvars)
        for variable, value in zip(self._closed_over, getattr(traced, "consts", ()), strict=False):
            variable.value = value
        self.inputs = wrapped(jaxpr.invars)
        self.steps = [Step(each, wrapped(each.invars), wrapped(each.outvars)) for each in jaxpr.eqns]
        self.outputs = wrapped(jaxpr.outvars)

    @classmethod
    def of(cls, function: Callable[..., Any], *arguments: Any) -> "Graph":
        """Trace a function. Only the shapes and types of the arguments matter."""
        return cls(*jax.make_jaxpr(function, return_shape=True)(*arguments))

    def __str__(self) -> str:
        return str(self._traced)

    @property
    def constants(self) -> list[Any]:
        """The arrays that it closes over, and then those written into its steps."""
        written = [v for step in self.steps for v in step.inputs if hasattr(v.atom, "val")]
        return [variable.value for variable in (*self._closed_over, *written) if variable.value is not None]

    def nested(self) -> Iterator["Graph"]:
        """Itself, and every graph inside it: those of calls, loops and branches."""
        yield self
        for step in self.steps:
            for parameter in step.params.values():
                for inner in parameter if isinstance(parameter, tuple | list) else [parameter]:
                    if hasattr(inner, "eqns"):
                        yield from Graph(inner).nested()

    def as_returned(self, leaves: Iterable[Any]) -> Any:
        """Something for each output, in the tree that the function returns."""
        return jax.tree.unflatten(jax.tree.structure(self.returned), leaves)

    def reached(self, sources: Iterable[Variable]) -> set[Variable]:
        """Some variables, and all that depend on them."""
        found = set(sources)
        for step in self.steps:
            if found.intersection(step.inputs):
                found.update(step.outputs)
        return found

    def needed(self, outputs: Sequence[Variable], given: Sequence[Variable] = ()) -> list[Step]:
        """The steps from which some variables can be reached, other than through the `given` ones."""
        wanted = set(outputs).difference(given)
        found = []
        for step in reversed(self.steps):
            if wanted.intersection(step.outputs):
                wanted.update(set(step.inputs).difference(given))
                found.append(step)
        return found[::-1]

    def part(self, outputs: Sequence[Variable], given: Sequence[Variable] = ()) -> Callable[..., list[Any]]:
        """Some variables, as a function of the computation's own inputs and then the `given` variables."""
        cut = self._jaxpr.replace(
            constvars=[],
            invars=[variable.atom for variable in (*self._closed_over, *self.inputs, *given)],
            outvars=[variable.atom for variable in outputs],
            eqns=[step.equation for step in self.needed(outputs, given)],
        )
        constants = [variable.value for variable in self._closed_over]
        return lambda *arguments: jax.core.eval_jaxpr(cut, [], *constants, *arguments)
