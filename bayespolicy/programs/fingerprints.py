"""Recognising a computation that was compiled before, by all that its trace holds."""

import hashlib
import re
import uuid
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np
from jax.extend.core import jaxpr_as_fun

from bayespolicy._compile import compiled


@dataclass(frozen=True)
class Computation:
    """A traced function. Two that compare equal give the same numbers."""

    jaxpr: Any = field(compare=False)
    digest: str = field(compare=False)  # of its text and its arrays
    fingerprint: str  # the digest, or something unique if a callback runs Python that no trace shows

    @classmethod
    def of(cls, jaxpr: Any) -> "Computation":
        """From what `jax.make_jaxpr` gives."""
        sha = hashlib.sha256(re.sub(r" at 0x[0-9a-fA-F]+", "", str(jaxpr)).encode())
        opaque = False
        for traced in _nested(jaxpr):
            literals = [var.val for step in traced.eqns for var in step.invars if hasattr(var, "val")]
            for constant in [*getattr(traced, "consts", ()), *literals]:
                is_key = jax.dtypes.issubdtype(getattr(constant, "dtype", float), jax.dtypes.prng_key)
                with jax.ensure_compile_time_eval():
                    sha.update(np.asarray(jax.random.key_data(constant) if is_key else constant).tobytes())
            opaque |= any("callback" in step.params for step in traced.eqns)
        return cls(jaxpr, sha.hexdigest(), uuid.uuid4().hex if opaque else sha.hexdigest())

    @property
    def holds_single_precision(self) -> bool:
        """Whether it holds a NumPy array of float32, which may be a stale copy: see `in_right_precision`."""
        constants = [constant for traced in _nested(self.jaxpr) for constant in getattr(traced, "consts", ())]
        return any(
            not isinstance(c, jax.Array) and getattr(c, "dtype", None) == np.float32 for c in constants
        )

    @property
    def is_opaque(self) -> bool:
        """Whether it calls out to Python."""
        return self.fingerprint != self.digest


def run_once(function: Callable[..., Any], *arguments: Any) -> Any:
    """Trace a function afresh, and compile it only if that trace is new. Its outputs are NumPy's."""
    jaxpr, outputs = jax.make_jaxpr(function, return_shape=True)(*arguments)
    values = compiled(_evaluate, static=(0,))(Computation.of(jaxpr), jax.tree.leaves(arguments))
    return jax.tree.unflatten(jax.tree.structure(outputs), jax.device_get(values))


def _evaluate(computation: Computation, arguments: list[Any]) -> Any:
    return jaxpr_as_fun(computation.jaxpr)(*arguments)


def _nested(traced: Any) -> Iterator[Any]:
    yield traced
    for step in traced.eqns:
        for parameter in step.params.values():
            for inner in parameter if isinstance(parameter, tuple | list) else [parameter]:
                if hasattr(inner, "eqns"):
                    yield from _nested(inner)
