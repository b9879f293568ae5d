"""Compiling with the effort that a function's work repays.

On a CPU, XLA's defaults spend several seconds on a kernel that then runs for milliseconds. Options are
given per function, so no global setting changes.
"""

from collections.abc import Callable
from functools import cache
from typing import Any

import jax
import numpy as np

_LIGHT = 2**22  # numbers, below which unoptimised code finishes sooner than optimising it would


@cache
def compiled(function: Callable[..., Any], light: bool, static: tuple[int, ...] = (), **settings: Any) -> Any:
    """`jax.jit`, the same object each time. `light` skips optimisation."""
    return jax.jit(function, static_argnums=static, compiler_options=_options(light), **settings)


def is_light(work: int) -> bool:
    """Whether a function that passes over this many numbers, once, is best left unoptimised."""
    return work <= _LIGHT


@cache
def _options(light: bool) -> dict[str, Any]:
    if jax.default_backend() != "cpu":
        return {}
    wanted = {"xla_backend_optimization_level": 0 if light else 1, "xla_cpu_use_fusion_emitters": False}
    if not light:  # library calls for small elementwise work cost more than they save
        wanted["xla_cpu_experimental_ynn_fusion_type"] = ""
    return {name: value for name, value in wanted.items() if _accepted(name, value)}


@cache
def _accepted(name: str, value: Any) -> bool:
    """XLA's options come and go between releases."""
    try:
        jax.jit(lambda x: x, compiler_options={name: value}).lower(np.int32(0)).compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True
