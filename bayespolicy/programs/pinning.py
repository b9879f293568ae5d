"""Holding a user's program to what it was when it was fitted.

A program is traced again for each new question, perhaps long after its fit, and a function looks its
globals up when it runs. So their values are kept, and put back while it runs. A change that this cannot
undo, such as one to a number in a dictionary, shows in the program's fingerprint and is refused.
"""

import dis
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from types import CodeType, FunctionType, ModuleType
from typing import Any, NamedTuple

import numpy as np
from numpyro import handlers

from bayespolicy._arrays import Array
from bayespolicy._errors import InputError
from bayespolicy.data.conjoint import Conjoint
from bayespolicy.data.tasks import Tasks
from bayespolicy.models.protocol import Model, OutcomeModel
from bayespolicy.programs.tracing import HANDLERS, is_library_file

_UNSET = object()


class _Variable(NamedTuple):
    """A global, a variable of an enclosing function, or an entry of a dictionary."""

    name: str
    home: Any  # a dictionary or a cell

    def get(self) -> Any:
        with suppress(KeyError, ValueError):
            return self.home[self.name] if isinstance(self.home, dict) else self.home.cell_contents
        return _UNSET

    def set(self, value: Any) -> None:
        if not isinstance(self.home, dict):
            self.home.cell_contents = value
        elif value is _UNSET:
            del self.home[self.name]
        else:
            self.home[self.name] = value


class Snapshot:
    """The present values of the variables that a program reads, and that the functions it calls read."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self.values: list[tuple[_Variable, Any]] = []
        for variable in _variables(model):
            value = variable.get()
            # A copy is safe from changes in place, and from the fault that `tracing.unshared` describes.
            self.values.append((variable, value.copy() if type(value) is np.ndarray else value))

    def __reduce__(self) -> tuple[type, tuple[Model]]:
        return Snapshot, (self.model,)  # another process has variables of its own

    @contextmanager
    def restored(self) -> Iterator[None]:
        """Put the values back for a while."""
        swaps = [(variable, kept, variable.get()) for variable, kept in self.values]
        swaps = [(variable, kept, now) for variable, kept, now in swaps if kept is not now]
        try:
            for variable, kept, _ in swaps:
                variable.set(kept)
            yield
        finally:
            for variable, kept, now in swaps:
                if variable.get() is kept:  # and not set since by another thread
                    variable.set(now)


@dataclass(frozen=True, eq=False)
class PinnedProgram(OutcomeModel):
    """A user's program, with its `Snapshot`."""

    model: OutcomeModel
    snapshot: Snapshot
    is_unchanged: Callable[[], bool] | None = None

    def __call__(self, tasks: Tasks, outcome: Array | None = None) -> None:
        with HANDLERS:
            with handlers.block():
                require_unchanged(self.name, self.is_unchanged)
            with self.snapshot.restored():
                self.model(tasks, outcome)

    @property
    def given(self) -> Model:
        return self.model.given

    @property
    def name(self) -> str:
        return self.model.name


def require_unchanged(name: str, is_unchanged: Callable[[], bool] | None) -> None:
    """Refuse a program that fails such a test."""
    if is_unchanged is not None and not is_unchanged():
        raise InputError(
            f"The program {name!r} no longer computes what it did when it was fitted: something that it "
            "reads has changed, or it draws random numbers outside numpyro.sample. Put the value back, or "
            "fit it afresh. To compare settings, make one program for each, with functools.partial."
        )


def _variables(model: Model) -> list[_Variable]:
    """Those that a user's own functions read, less any that they assign to."""
    variables: dict[tuple[str, int], _Variable] = {}
    written: set[str] = set()
    seen: dict[int, Any] = {}
    pending: list[Any] = [model]
    while pending:
        thing = pending.pop()
        if not callable(thing) or id(thing) in seen:
            continue
        seen[id(thing)] = thing
        pending += _wrapped(thing)
        if isinstance(thing, FunctionType) and not is_library_file(thing.__code__.co_filename):
            code = thing.__code__
            written.update(_names(code, "STORE_GLOBAL"), _names(code, "STORE_DEREF"))
            read = [_Variable(name, thing.__globals__) for name in _names(code, "LOAD_GLOBAL")]
            read += map(_Variable, code.co_freevars, thing.__closure__ or ())
            variables |= {(v.name, id(v.home)): v for v in read if v.get() is not _UNSET}
            pending += [variable.get() for variable in read]
    kept = [variable for variable in variables.values() if variable.name not in written]
    holders = {id(holder): holder for holder in [*seen.values(), *(variable.get() for variable in kept)]}
    return kept + [variable for holder in holders.values() for variable in _arrays_in(holder)]


def _arrays_in(holder: Any) -> list[_Variable]:
    """The NumPy arrays among a dictionary's values, or the attributes of a user's object."""
    home = holder if type(holder) is dict else getattr(holder, "__dict__", None)
    if type(home) is not dict or isinstance(holder, ModuleType | Conjoint | Tasks):
        return []
    return [_Variable(name, home) for name, value in home.items() if type(value) is np.ndarray]


def _wrapped(thing: Any) -> list[Any]:
    """What a callable holds that it may call: a handler's function, a partial's, an object's methods."""
    if isinstance(thing, partial):
        return [thing.func, *thing.args, *thing.keywords.values()]
    inner = [getattr(thing, name, None) for name in ("__func__", "__self__")]
    methods = (
        [] if isinstance(thing, type) else [m for kind in type(thing).__mro__ for m in vars(kind).values()]
    )
    held = [] if isinstance(thing, type) else getattr(thing, "__dict__", {}).values()
    return [*inner, *held, *(method for method in methods if isinstance(method, FunctionType))]


def _names(code: CodeType, operation: str) -> Iterator[str]:
    yield from (step.argval for step in dis.get_instructions(code) if step.opname == operation)
    for inner in code.co_consts:
        if isinstance(inner, CodeType):
            yield from _names(inner, operation)
