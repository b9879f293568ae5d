"""Recognising a computation that was compiled before, by all that its trace holds."""

import hashlib
import re
import uuid
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np

from bayespolicy._compile import compiled
from bayespolicy.programs.graphs import Graph


@dataclass(frozen=True)
class Computation:
    """A traced function. Two that compare equal give the same numbers."""

    graph: Graph = field(compare=False)
    digest: str = field(compare=False)  # of its text and its arrays
    fingerprint: str  # the digest, or something unique if a callback runs Python that no trace shows

    @classmethod
    def of(cls, graph: Graph) -> "Computation":
        """That of a graph."""
        sha = hashlib.sha256(re.sub(r" at 0x[0-9a-fA-F]+", "", str(graph)).encode())
        opaque = False
        for inner in graph.nested():
            for constant in inner.constants:
                is_key = jax.dtypes.issubdtype(getattr(constant, "dtype", float), jax.dtypes.prng_key)
                with jax.ensure_compile_time_eval():
                    sha.update(np.asarray(jax.random.key_data(constant) if is_key else constant).tobytes())
            opaque |= any("callback" in step.params for step in inner.steps)
        return cls(graph, sha.hexdigest(), uuid.uuid4().hex if opaque else sha.hexdigest())

    @property
    def holds_single_precision(self) -> bool:
        """Whether it holds a NumPy array of float32, which may be a stale copy: see `in_right_precision`."""
        arrays = [each for inner in self.graph.nested() for each in inner.constants if np.ndim(each)]
        return any(not isinstance(array, jax.Array) and array.dtype == np.float32 for array in arrays)

    @property
    def is_opaque(self) -> bool:
        """Whether it calls out to Python."""
        return self.fingerprint != self.digest


def run_once(function: Callable[..., Any], *arguments: Any) -> Any:
    """Trace a function afresh, and compile it only if that trace is new. Its outputs are NumPy's."""
    graph = Graph.of(function, *arguments)
    values = compiled(_evaluate, static=(0,))(Computation.of(graph), jax.tree.leaves(arguments))
    return graph.as_returned(jax.device_get(values))


def _evaluate(computation: Computation, arguments: list[Any]) -> Any:
    return computation.graph.part(computation.graph.outputs)(*arguments)
