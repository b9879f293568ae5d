"""Compiling safely, and with the effort that a function's work repays. Every top-level `jit` is made here.

On a CPU, XLA's YNNPACK fusions are turned off: in jaxlib 0.10.2 they return wrong numbers, without an
error, for a batched product with a broadcast operand, which is what vmapping a program produces. And XLA's
defaults spend several seconds on a kernel that then runs for milliseconds. Options are given per
function, so no global setting changes.
"""

import math
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import cache, partial
from typing import Any, TypeVar, cast

import jax
import numpy as np
from jax._src.config import persistent_cache_min_compile_time_secs  # JAX's only switch for one thread

_LIGHT = 2**22  # numbers, below which unoptimised code finishes sooner than optimising it would
_WRONG_PRECISION = ("jaxpr with verifier errors", "buffer with incompatible size", "to have the same dtypes")
_T = TypeVar("_T")
_Function = TypeVar("_Function", bound=Callable[..., Any])


def jit(
    function: Callable[..., Any],
    light: bool = False,
    data_free: bool = False,
    heavy: bool = False,
    **settings: Any,
) -> Any:
    """`jax.jit`, for a function that is not called inside another.

    `light` skips optimisation. `heavy` is for minutes of work: it takes twice as long, for faster code.

    Compiled code holds the arrays that a function closes over, which may be a study's answers. So only a
    function that is `data_free`, and takes all data as arguments, may enter a cache on disk.
    """
    return _Jitted(jax.jit(function, compiler_options=_options(light, heavy), **settings), data_free)


class _Jitted:
    """A compiled function that keeps off the disk if it must."""

    def __init__(self, function: Any, data_free: bool) -> None:
        self.function = function
        self.data_free = data_free

    def __call__(self, *arguments: Any, **named: Any) -> Any:
        with self._caching():
            return in_right_precision(partial(self.function, *arguments, **named))

    def ahead(self, *arguments: Any) -> Any:
        """Compile for arguments of these shapes, and give the shapes of the outputs."""
        with self._caching():
            return self.function.lower(*arguments).compile().out_info

    def _caching(self) -> AbstractContextManager[Any]:
        return nullcontext() if self.data_free else persistent_cache_min_compile_time_secs(math.inf)

    def __getattr__(self, name: str) -> Any:
        return getattr(self.function, name)


@cache
def compiled(function: Callable[..., Any], light: bool = False, static: tuple[int, ...] = ()) -> Any:
    """`jit` of a module's function, made on first use since it starts JAX's backend."""
    return jit(function, light, data_free=True, static_argnums=static)


def traced_once(function: _Function) -> _Function:
    """For a function that is only called inside compiled code.

    JAX then keeps its trace, and the traces of its derivatives, for every caller with the same shapes.
    """
    return cast(_Function, jax.jit(function))


def in_right_precision(work: Callable[[], _T]) -> _T:
    """Do some work, and do it again if it met a stale copy of an array.

    jaxlib 0.10.2 reuses a NumPy array's float32 copy in float64 work, for as long as any compiled code holds
    that copy, as a user's own sampler does. Dropping the compiled code drops the copy.
    """
    try:
        return work()
    except (TypeError, ValueError, jax.errors.JaxRuntimeError) as error:
        if not any(sign in str(error) for sign in _WRONG_PRECISION):
            raise
    jax.clear_caches()
    return work()


def is_light(work: int) -> bool:
    """Whether a function that passes over this many numbers, once, is best left unoptimised."""
    return work <= _LIGHT


@cache
def _options(light: bool, heavy: bool = False) -> dict[str, Any]:
    if jax.default_backend() != "cpu":
        return {}
    wanted = {
        "xla_cpu_experimental_ynn_fusion_type": "",
        "xla_backend_optimization_level": 0 if light else 1,
        "xla_cpu_use_fusion_emitters": heavy,
        # The first makes two slower kernels of each sum. The second shares out cores that are busy already.
        "xla_disable_hlo_passes": "tree_reduction_rewriter,cpu-parallel-task-assigner",
    }
    if light:  # dividing the code among threads would take longer than they save
        wanted["xla_cpu_parallel_codegen_split_count"] = 1
    return {name: value for name, value in wanted.items() if _accepted(name, value)}


@cache
def _accepted(name: str, value: Any) -> bool:
    """XLA's options come and go between releases."""
    try:
        jax.jit(lambda x: x, compiler_options={name: value}).lower(np.int32(0)).compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True
