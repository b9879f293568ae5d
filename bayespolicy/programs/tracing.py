"""Running a NumPyro program once. The package calls a program nowhere else."""

import sysconfig
import threading
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpyro import handlers
from numpyro.primitives import Messenger

from bayespolicy._arrays import Array
from bayespolicy._errors import InputError
from bayespolicy.data.tasks import Tasks
from bayespolicy.models.protocol import Model

Message = dict[str, Any]  # NumPyro's record of one site
Trace = dict[str, Message]

HANDLERS = threading.RLock()  # NumPyro has one stack of handlers for all of a process's threads
_LIBRARIES = (
    *(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")),
    str(Path(jax.__file__).parents[1]),
    str(Path(__file__).parents[1]),
)


def trace_model(
    model: Model, tasks: Tasks, outcome: Array | None, value: Callable[[Message], Any], seed: Array | int = 0
) -> Trace:
    """Run a program on all its tasks. `value` gives a site's value, or None to leave it to the program."""
    with HANDLERS:
        substituted = handlers.substitute(_WholePlates(model), substitute_fn=value)
        seeded = handlers.seed(substituted, jax.random.key(seed))
        return dict(handlers.trace(seeded).get_trace(*unshared((tasks, outcome))))


def unshared(arrays: Any) -> Any:
    """A tree of arrays as new views.

    JAX remembers a NumPy array's precision by its identity. Without views, our float64 work and
    a user's float32 sampler would each be handed the other's copy of a study.
    """
    return jax.tree.map(lambda values: values.view() if type(values) is np.ndarray else values, arrays)


def is_library_file(path: str) -> bool:
    """Whether some code is an installed library's, and not its user's."""
    return any(Path(path).is_relative_to(folder) for folder in _LIBRARIES)


@contextmanager
def blamed_on_program() -> Iterator[None]:
    """Report an error in a user's program as a breach of the contract, with the line that raised it."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        frames = [frame for frame in traceback.extract_tb(error.__traceback__) if frame.line]
        own = [frame for frame in frames if not is_library_file(frame.filename)]
        where = f" at `{own[-1].line}`" if own else ""
        reason = " ".join(str(error).split("\n\n")[0].split())[:300].rstrip(".:")
        reason = reason or f"`{frames[-1].line}`, in {frames[-1].name}"
        raise InputError(
            f"The program failed{where} with {type(error).__name__}: {reason}. {_remedy(error)}"
        ) from error


def _remedy(error: Exception) -> str:
    if isinstance(error, jax.errors.UnexpectedTracerError):
        return "Keep numpyro.sample outside any function under jax.jit or jax.vmap, and pass its value in."
    if isinstance(error, jax.errors.JAXTypeError | jax.errors.JAXIndexError):
        return (
            "The arrays in `tasks` are traced, so use jax.numpy on them, and do not branch on their values. "
            "Do not index a table of your own with them: pass its columns to the reader in `covariates`, and "
            "read `tasks.covariates` or `tasks.respondent_covariates`."
        )
    return (
        "It must run as model(tasks, outcome=None) for any number of tasks and respondents, taking all data "
        "and sizes from `tasks`, where `tasks.respondent_covariates` has one value for each respondent."
    )


class _WholePlates(Messenger):
    """Gives a subsampled plate all its indices, so that nothing is left out or scaled up."""

    def process_message(self, msg: Message) -> None:
        if msg["type"] == "plate" and msg["value"] is None:
            msg["args"] = (msg["args"][0], None)
            with jax.ensure_compile_time_eval():  # NumPy arrays cannot take traced indices
                msg["value"] = jnp.arange(msg["args"][0])
