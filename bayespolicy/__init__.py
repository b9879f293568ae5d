"""Optimal and minimax profile policies from conjoint experiments.

``__all__`` is the whole public interface. Its names load on first use, so that
``bayespolicy --help`` does not wait for JAX.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

if TYPE_CHECKING:
    from bayespolicy._errors import AnalysisWarning as AnalysisWarning
    from bayespolicy._errors import InputError as InputError
    from bayespolicy.data.conjoint import Conjoint as Conjoint
    from bayespolicy.data.design import Design as Design
    from bayespolicy.data.read import read as read
    from bayespolicy.data.tasks import Tasks as Tasks
    from bayespolicy.inference.fit import Fit as Fit
    from bayespolicy.inference.fitting import fit as fit

_SUBMODULES = ("datasets", "models")
_HOMES = {
    "AnalysisWarning": "_errors",
    "Conjoint": "data.conjoint",
    "Design": "data.design",
    "Fit": "inference.fit",
    "InputError": "_errors",
    "Tasks": "data.tasks",
    "fit": "inference.fitting",
    "read": "data.read",
}

__all__ = [*_HOMES, *_SUBMODULES]


def __getattr__(name: str) -> Any:
    if name in _SUBMODULES:
        return import_module(f"{__name__}.{name}")
    if name in _HOMES:
        return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(__all__)
