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
    from bayespolicy.analysis.checks import Check as Check
    from bayespolicy.analysis.checks import check as check
    from bayespolicy.analysis.comparison import compare_intervals as compare_intervals
    from bayespolicy.analysis.cross_fitting import cross_fit as cross_fit
    from bayespolicy.analysis.decisions import Decision as Decision
    from bayespolicy.analysis.decisions import decide as decide
    from bayespolicy.analysis.effects import amce as amce
    from bayespolicy.analysis.effects import contrast as contrast
    from bayespolicy.analysis.effects import marginal_means as marginal_means
    from bayespolicy.analysis.effects import max_amce as max_amce
    from bayespolicy.analysis.game import Game as Game
    from bayespolicy.analysis.game import Player as Player
    from bayespolicy.analysis.game import Primary as Primary
    from bayespolicy.analysis.interactions import amie as amie
    from bayespolicy.analysis.minimax import minimax as minimax
    from bayespolicy.analysis.optimize import evaluate as evaluate
    from bayespolicy.analysis.optimize import optimize as optimize
    from bayespolicy.analysis.replication import replicate as replicate
    from bayespolicy.analysis.score import score as score
    from bayespolicy.analysis.settings import KL as KL
    from bayespolicy.analysis.settings import L2 as L2
    from bayespolicy.analysis.settings import AscentDescent as AscentDescent
    from bayespolicy.analysis.settings import Solver as Solver
    from bayespolicy.analysis.simulation import simulate as simulate
    from bayespolicy.analysis.tuning import Tuning as Tuning
    from bayespolicy.analysis.tuning import tune as tune
    from bayespolicy.data.conjoint import Conjoint as Conjoint
    from bayespolicy.data.design import Design as Design
    from bayespolicy.data.qualtrics import read_qualtrics as read_qualtrics
    from bayespolicy.data.read import read as read
    from bayespolicy.data.tasks import Tasks as Tasks
    from bayespolicy.data.wide import read_wide as read_wide
    from bayespolicy.display.comparison import plot_intervals as plot_intervals
    from bayespolicy.display.effects import plot_effects as plot_effects
    from bayespolicy.display.replications import plot_replications as plot_replications
    from bayespolicy.display.scores import plot_scores as plot_scores
    from bayespolicy.inference.checks import check_model as check_model
    from bayespolicy.inference.fit import Fit as Fit
    from bayespolicy.inference.fitting import fit as fit
    from bayespolicy.results.loading import load as load
    from bayespolicy.results.result import Result as Result

_SUBMODULES = ("datasets", "models")
_HOMES = {
    "AnalysisWarning": "_errors",
    "AscentDescent": "analysis.settings",
    "Check": "analysis.checks",
    "Conjoint": "data.conjoint",
    "Decision": "analysis.decisions",
    "Design": "data.design",
    "Fit": "inference.fit",
    "Game": "analysis.game",
    "InputError": "_errors",
    "KL": "analysis.settings",
    "L2": "analysis.settings",
    "Player": "analysis.game",
    "Primary": "analysis.game",
    "Result": "results.result",
    "Solver": "analysis.settings",
    "Tasks": "data.tasks",
    "Tuning": "analysis.tuning",
    "amce": "analysis.effects",
    "amie": "analysis.interactions",
    "check": "analysis.checks",
    "compare_intervals": "analysis.comparison",
    "contrast": "analysis.effects",
    "cross_fit": "analysis.cross_fitting",
    "decide": "analysis.decisions",
    "evaluate": "analysis.optimize",
    "check_model": "inference.checks",
    "fit": "inference.fitting",
    "load": "results.loading",
    "marginal_means": "analysis.effects",
    "max_amce": "analysis.effects",
    "minimax": "analysis.minimax",
    "optimize": "analysis.optimize",
    "plot_effects": "display.effects",
    "plot_intervals": "display.comparison",
    "plot_replications": "display.replications",
    "plot_scores": "display.scores",
    "read": "data.read",
    "read_qualtrics": "data.qualtrics",
    "read_wide": "data.wide",
    "replicate": "analysis.replication",
    "score": "analysis.score",
    "simulate": "analysis.simulation",
    "tune": "analysis.tuning",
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
