"""Compiling and running safely. Every top-level `jit` is made here, and no global setting changes.

On a CPU, XLA's YNNPACK fusions are turned off: in jaxlib 0.10.2 they return wrong numbers, without an
error, for a batched product with a broadcast operand, which is what vmapping a program produces.
On a GPU, sums are made to keep their order, so that a seed gives the same draws in every run.
"""

import gc
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache, partial, wraps
from pathlib import Path
from typing import Any, TypeVar, cast

import jax
import jaxlib.version
import numpy as np

from bayespolicy._errors import InputError

_NO_YNNPACK = {"xla_cpu_experimental_ynn_fusion_type": ""}
_YNNPACK_MENDED = (0, 12, 2)  # the oldest jaxlib that was seen to give the right numbers with it
_REPEATABLE = {"xla_gpu_deterministic_ops": True}
_FASTER = {
    "xla_backend_optimization_level": 1,
    "xla_cpu_use_fusion_emitters": False,
    # The first makes two slower kernels of each sum. The second shares out cores that are busy already.
    "xla_disable_hlo_passes": "tree_reduction_rewriter,cpu-parallel-task-assigner",
}
_WRONG_PRECISION = ("jaxpr with verifier errors", "buffer with incompatible size", "to have the same dtypes")
_T = TypeVar("_T")
_Function = TypeVar("_Function", bound=Callable[..., Any])


def jit(function: Callable[..., Any], **settings: Any) -> Any:
    """`jax.jit`, for a function that is not called inside another."""

    @wraps(function)
    def traced(*arguments: Any, **named: Any) -> Any:
        _MAPS.may_have_grown = True
        return function(*arguments, **named)

    @cache
    def for_platform(platform: str) -> Any:
        return jax.jit(traced, compiler_options=_options(platform), **settings)

    def call(*arguments: Any, **named: Any) -> Any:
        return in_right_precision(partial(for_platform(devices()[0].platform), *arguments, **named))

    return call


@cache
def compiled(function: Callable[..., Any], static: tuple[int, ...] = ()) -> Any:
    """The one `jit` of a module's function, whose code all its callers share."""
    return jit(function, static_argnums=static)


def traced_once(function: _Function) -> _Function:
    """For a function that is only called inside compiled code.

    JAX then keeps its trace, and the traces of its derivatives, for every caller with the same shapes.
    """
    return cast(_Function, jax.jit(function))


def devices() -> tuple[Any, ...]:
    """Those to work on: the one that `jax.default_device` names, or else all."""
    chosen = jax.default_device.value
    if isinstance(chosen, str):
        chosen = jax.local_devices(backend=chosen)[0]
    return tuple(jax.devices()) if chosen is None else (chosen,)


def on_cpu() -> bool:
    """Whether those devices are CPUs."""
    return bool(devices()[0].platform == "cpu")


@contextmanager
def double_precision() -> Iterator[None]:
    """Work in float64, on a device that has it and with room for new compiled code.

    What is asked for in float32 keeps all its 24 bits. Left alone, a GPU would multiply matrices with 11.
    A CPU never does, and is slower if it is told not to.
    """
    _MAPS.make_room()
    with jax.enable_x64(), jax.default_matmul_precision(None if on_cpu() else "highest"):
        _require_float64(devices()[0])
        yield


def in_right_precision(work: Callable[[], _T]) -> _T:
    """Do some work, and do it again if it met a stale copy of an array.

    JAX reuses a NumPy array's float32 copy in float64 work, for as long as any compiled code holds that
    copy, as a user's own sampler does. Dropping the compiled code drops the copy.
    """
    try:
        return work()
    except (TypeError, ValueError, jax.errors.JaxRuntimeError) as error:
        if not any(sign in str(error) for sign in _WRONG_PRECISION):
            raise
    _drop_compiled_code()
    return work()


def _drop_compiled_code() -> None:
    """Much of it lies in reference cycles, and goes only when those are collected."""
    jax.clear_caches()
    gc.collect()


def is_out_of_memory(error: BaseException | None) -> bool:
    """Whether an error, or one that caused it, is Python's or XLA's lack of memory."""
    if error is None:
        return False
    signs = ("RESOURCE_EXHAUSTED", "Out of memory")
    from_xla = isinstance(error, RuntimeError | ValueError) and any(sign in str(error) for sign in signs)
    return from_xla or isinstance(error, MemoryError) or is_out_of_memory(error.__cause__)


class _MemoryMaps:
    """Linux allows a process only so many. Compiled code holds some, and XLA crashes when none is left."""

    def __init__(self) -> None:
        self.may_have_grown = False
        self.kept = 0  # those that were still in use when the code was last dropped

    def make_room(self) -> None:
        """Drop all compiled code once it has taken half of the room that there was."""
        if not self.may_have_grown:
            return
        self.may_have_grown = False
        try:
            limit = int(Path("/proc/sys/vm/max_map_count").read_bytes())
            used = self._used()
        except OSError:  # another system
            return
        self.kept = min(self.kept, used)
        if used > (self.kept + limit) / 2:
            _drop_compiled_code()
            self.kept = self._used()

    def _used(self) -> int:
        return Path("/proc/self/maps").read_bytes().count(b"\n")


_MAPS = _MemoryMaps()


@cache
def _require_float64(device: Any) -> None:
    step = np.finfo(np.float64).eps
    try:
        with jax.ensure_compile_time_eval():
            has_it = np.asarray(jax.lax.add(np.float64(1), step)).item() == 1 + step
    except jax.errors.JaxRuntimeError as error:
        if is_out_of_memory(error):
            raise
        has_it = False
    if not has_it:
        raise InputError(
            f"JAX's device, {device}, cannot compute in float64, which the intervals need. Work on the CPU: "
            "set the environment variable JAX_PLATFORMS=cpu, or use `with jax.default_device('cpu')`."
        )


@cache
def _options(platform: str) -> dict[str, Any]:
    """XLA's options come and go between releases."""
    wanted: dict[str, Any] = _NO_YNNPACK | _FASTER if platform == "cpu" else _REPEATABLE
    options = {name: value for name, value in wanted.items() if _accepted(name, value)}
    is_unguarded = platform == "cpu" and not _NO_YNNPACK.keys() <= options.keys()
    if is_unguarded and jaxlib.version.__version_info__ < _YNNPACK_MENDED:
        raise InputError(
            f"jaxlib {jaxlib.version.__version__} can give wrong numbers on a CPU, and it refused the option "
            f"that prevents them, {min(_NO_YNNPACK)}. Install another release: pip install -U jax jaxlib."
        )
    return options


def _accepted(name: str, value: Any) -> bool:
    try:
        jax.jit(lambda x: x, compiler_options={name: value}).lower(np.int32(0)).compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True
