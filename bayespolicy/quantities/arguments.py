"""Refusing an argument that users know from one function, in another where it has no meaning."""

from collections.abc import Callable, Mapping
from functools import wraps
from typing import ParamSpec, TypeVar

from bayespolicy._errors import InputError

_Arguments = ParamSpec("_Arguments")
_Returned = TypeVar("_Returned")


def refusing(
    reasons: Mapping[tuple[str, ...], str],
) -> Callable[[Callable[_Arguments, _Returned]], Callable[_Arguments, _Returned]]:
    """A decorator from ``{names of arguments: the cause and the remedy}``. The signature stays as it is."""
    by_name = {name: reason for names, reason in reasons.items() for name in names}

    def decorate(function: Callable[_Arguments, _Returned]) -> Callable[_Arguments, _Returned]:
        @wraps(function)
        def checked(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Returned:
            for name in kwargs:
                if name in by_name:
                    raise InputError(f"`{function.__name__}` takes no `{name}`. {by_name[name]}")
            return function(*args, **kwargs)

        return checked

    return decorate
