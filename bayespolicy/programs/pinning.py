"""Holding a user's program to what it was when it was fitted.

A program is traced again for each new question, perhaps long after its fit, and a function looks its
globals up when it runs. So a fit runs a copy, whose functions have globals and closures of their own. A
change that reaches the copy, such as one to a number in a dictionary, shows in the program's fingerprint and
is refused.
"""

import copy
import dis
from abc import ABCMeta
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from types import CellType, CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import jax
import numpy as np
from numpyro import handlers

from bayespolicy._arrays import Array
from bayespolicy._errors import InputError
from bayespolicy.data.conjoint import Conjoint
from bayespolicy.data.tasks import Tasks
from bayespolicy.models.protocol import Model, OutcomeModel
from bayespolicy.programs.tracing import HANDLERS, is_library_file

_SHARED = (type, MethodType, ModuleType, Conjoint, Tasks)


class Snapshot:
    """A copy of a program, with the present values of the variables that it and its helpers read."""

    def __init__(self, model: Model) -> None:
        self.model = model
        copier = _Copier()
        self.copy = copier.of(model)
        self.jitted = copier.jitted
        self.forget_traces()

    def __reduce__(self) -> tuple[type, tuple[Model]]:
        return Snapshot, (self.model,)  # another process has variables of its own

    def forget_traces(self) -> None:
        """A jitted helper cannot be copied, and an old trace of it would hide a change in what it reads."""
        for helper in self.jitted:
            helper.clear_cache()


@dataclass(frozen=True, eq=False)
class PinnedProgram(OutcomeModel):
    """A user's program, run from its `Snapshot`."""

    model: OutcomeModel
    snapshot: Snapshot
    is_unchanged: Callable[[], bool] | None = None

    def __call__(self, tasks: Tasks, outcome: Array | None = None) -> None:
        with HANDLERS:
            if self.is_unchanged is not None:
                self.snapshot.forget_traces()
                with handlers.block():
                    require_unchanged(self.name, self.is_unchanged)
            self.snapshot.copy(tasks, outcome)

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


class _Globals(dict[str, Any]):
    """The globals of a module's copied functions. A name that they do not spell out is the module's."""

    def __init__(self, module: dict[str, Any]) -> None:
        super().__init__({name: value for name, value in module.items() if name.startswith("__")})
        self.module = module

    def __missing__(self, name: str) -> Any:
        return self.module[name]


class _Copier:
    """Copies a user's functions, what calls them, and the NumPy arrays that they read. The rest is shared."""

    def __init__(self) -> None:
        self.copies: dict[int, tuple[Any, Any]] = {}  # by identity: the original, and its copy
        self.homes: dict[int, Any] = {}  # of variables and methods: namespaces, cells and classes
        self.jitted: list[Any] = []

    def of(self, thing: Any) -> Any:
        """Its copy, or itself if it holds nothing that needs one."""
        if id(thing) not in self.copies:
            self.copies[id(thing)] = (thing, thing)  # in case it holds itself
            self.copies[id(thing)] = (thing, self._copied(thing))
        return self.copies[id(thing)][1]

    def _copied(self, thing: Any) -> Any:
        if type(thing) is np.ndarray:  # safe from changes in place, and from the fault in `tracing.unshared`
            return thing.copy()
        if type(thing) is dict:
            return thing | arrays if (arrays := self._entries(thing, calls=False)) else thing
        if isinstance(thing, FunctionType):
            return self._function(thing) if _is_users(thing) else self._wrapper(thing)
        if type(thing) is partial and self._differs(thing.func, *thing.args, *thing.keywords.values()):
            named = {name: self.of(value) for name, value in thing.keywords.items()}
            return partial(self.of(thing.func), *map(self.of, thing.args), **named)
        if isinstance(thing, MethodType) and self._differs(thing.__func__, thing.__self__):
            return MethodType(self.of(thing.__func__), self.of(thing.__self__))
        if isinstance(thing, _SHARED) or not hasattr(thing, "__dict__"):
            return thing
        if hasattr(type(thing), "lower") and callable(thing):  # JAX's jit, or Equinox's, which holds one
            if self._differs(getattr(thing, "__wrapped__", None)):
                parts = (thing, *vars(thing).values())
                self.jitted += [part for part in parts if hasattr(part, "clear_cache")]
            return thing
        return self._instance(thing)

    def _entries(self, entries: dict[Any, Any], calls: bool) -> dict[Any, Any]:
        """Copies of those that are arrays or, if their holder `calls` them, functions."""
        wanted = {k: v for k, v in entries.items() if type(v) is np.ndarray or (calls and callable(v))}
        return {name: self.of(value) for name, value in wanted.items() if self._differs(value)}

    def _differs(self, *things: Any) -> bool:
        return any(self.of(thing) is not thing for thing in things)

    def _function(self, function: FunctionType) -> FunctionType:
        """A user's own."""
        module = function.__globals__
        namespace = self._once(module, partial(_Globals, module))
        cells = [self._once(cell, CellType) for cell in function.__closure__ or ()]
        copied = self._rebuilt(function, namespace, cells)
        for place, value in _closure(function).items():
            cells[place].cell_contents = self.of(value)
        for name in module.keys() & _globals_read(function.__code__):
            namespace[name] = self.of(module[name])
        return copied

    def _wrapper(self, function: FunctionType) -> FunctionType:
        """A library's function, such as `jax.vmap` makes, which may call a user's."""
        inner = self._entries(_closure(function), calls=True)
        cells = list(function.__closure__ or ())
        for place, value in inner.items():
            cells[place] = CellType(value)
        return self._rebuilt(function, function.__globals__, cells) if inner else function

    def _rebuilt(self, function: FunctionType, namespace: Any, cells: list[CellType]) -> FunctionType:
        copied = FunctionType(function.__code__, namespace, function.__name__, None, tuple(cells))
        self.copies[id(function)] = (function, copied)  # it may call itself
        copied.__defaults__ = tuple(map(self.of, function.__defaults__ or ()))
        named = function.__kwdefaults__ or {}
        copied.__kwdefaults__ = named | self._entries(named, calls=True)
        vars(copied).update(vars(function) | self._entries(vars(function), calls=True))
        return copied

    def _once(self, home: Any, make: Callable[[], Any]) -> Any:
        """Functions that shared a cell or a module share its stand-in."""
        return self.homes.setdefault(id(home), make())

    def _instance(self, thing: Any) -> Any:
        attributes = self._entries(vars(thing), callable(thing))
        kind = type(thing)
        if callable(thing) and jax.tree_util.all_leaves([thing]):  # JAX would not know a pytree's subclass
            kind = self._class(kind)
        if not attributes and kind is type(thing):
            return thing
        try:
            copied = copy.copy(thing)
        except (TypeError, RecursionError):
            return thing
        if vars(copied) is vars(thing):
            return thing
        vars(copied).update(attributes)
        if kind is not type(thing):
            object.__setattr__(copied, "__class__", kind)
        return copied

    def _class(self, kind: type) -> type:
        """A subclass with copies of a user's methods, unless making one would run other code."""
        methods = {name: each for name, each in vars(kind).items() if isinstance(each, FunctionType)}
        hooked = any("__init_subclass__" in vars(base) for base in kind.__mro__[:-1])
        if type(kind) not in (type, ABCMeta) or hooked:
            return kind
        bases = [self._class(base) for base in kind.__bases__]
        bases = [base for base in bases if base not in kind.__bases__]
        if not (bases or any(map(_is_users, methods.values()))):
            return kind
        body = self._entries(methods, calls=True) | {"__slots__": (), "__hash__": kind.__hash__}
        return self._once(kind, lambda: type(kind.__name__, (kind, *bases), body))


def _is_users(function: FunctionType) -> bool:
    return not is_library_file(function.__code__.co_filename)


def _closure(function: FunctionType) -> dict[int, Any]:
    """What it takes from enclosing functions, by place, less any variable that has no value yet."""
    values = {}
    for place, cell in enumerate(function.__closure__ or ()):
        with suppress(ValueError):
            values[place] = cell.cell_contents
    return values


def _globals_read(code: CodeType) -> Iterator[str]:
    steps = dis.get_instructions(code)
    yield from (step.argval for step in steps if step.opname in ("LOAD_GLOBAL", "LOAD_NAME"))
    for inner in code.co_consts:
        if isinstance(inner, CodeType):
            yield from _globals_read(inner)
