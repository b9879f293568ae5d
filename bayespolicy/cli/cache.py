"""`--cache`: JAX's own cache of compiled code, from one run to the next."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import jax
import platformdirs
from jax.experimental.compilation_cache.compilation_cache import reset_cache


@contextmanager
def compilation_cache(wanted: bool) -> Iterator[None]:
    """Turn it on, or off, for a while."""
    settings: dict[str, Any] = {"jax_enable_compilation_cache": wanted}
    if wanted:
        named = os.environ.get("BAYESPOLICY_CACHE") or os.environ.get("JAX_COMPILATION_CACHE_DIR")
        folder = Path(named or platformdirs.user_cache_path("bayespolicy") / "compiled").expanduser()
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)  # it may hold data, and its code is run
        settings |= {
            "jax_compilation_cache_dir": str(folder),
            "jax_persistent_cache_min_compile_time_secs": 0,
        }
    earlier = {name: getattr(jax.config, name) for name in settings}
    _configure(settings)
    try:
        yield
    finally:
        _configure(earlier)


def _configure(settings: dict[str, Any]) -> None:
    for name, value in settings.items():
        jax.config.update(name, value)
    reset_cache()
