"""From settings to a model: a built-in one, or the user's own program."""

import inspect
import sys
import traceback
from collections.abc import Callable
from importlib import util
from typing import Any

import bayespolicy as bp
from bayespolicy._errors import InputError, listing, unknown
from bayespolicy.cli.options import MODELS, names_in
from bayespolicy.cli.reading import called, covariates_of, require_taken
from bayespolicy.cli.study import Study
from bayespolicy.cli.study_file import path_of
from bayespolicy.data.tasks import STATUS_QUO, outcome_kind, status_quo

_SETTINGS = names_in("model", but="model")


def program_of(study: Study) -> Any:
    """The user's own program, if `model` names one."""
    model = study.get("model", MODELS[0])
    if model.lower() in MODELS:
        return None
    file, _, name = model.rpartition(":")
    if not file.endswith(".py"):
        raise unknown("model", model, [*MODELS, "path.py:name"])
    require_taken(lambda: None, study.given(_SETTINGS), "a program of your own")
    path = path_of(file)
    spec = util.spec_from_file_location(f"_bayespolicy_program_{path.stem}", path)
    if not path.is_file() or spec is None or spec.loader is None:
        raise InputError(f"There is no file {file!r} for the model. Check the path.")
    module = sys.modules[spec.name] = util.module_from_spec(spec)
    sys.path.insert(0, str(path.parent))  # it may import its neighbours, as a script can
    try:
        spec.loader.exec_module(module)
    except Exception as error:
        lines = [f.lineno for f in traceback.extract_tb(error.__traceback__) if f.filename == spec.origin]
        place = f" at line {lines[-1]}" if lines else ""
        raise InputError(f"{file!r} failed{place} with {type(error).__name__}: {error}. Mend it.") from error
    finally:
        sys.path.remove(str(path.parent))
    if not callable(getattr(module, name, None)):
        raise unknown(f"program in {file!r}", name, [n for n, f in vars(module).items() if callable(f)])
    return getattr(module, name)


def builtin_model(study: Study, data: "bp.Conjoint", warn: Callable[[str], None]) -> Any:
    """A built-in model. One that takes covariates gets all that were read."""
    name = study.get("model", "logit" if outcome_kind(data.tasks).is_choice else "linear").lower()
    kind = getattr(bp.models, name.capitalize())
    arguments = study.given(_SETTINGS)
    covariates = list(covariates_of(study))
    if "covariates" in inspect.signature(kind).parameters:
        return called(kind, arguments | {"covariates": tuple(covariates)}, f"the {name} model")
    model = called(kind, arguments, f"the {name} model")
    for asked in study.asked_about:
        if study.command != "minimax" and not study.given(["groups", "respondents"]):
            raise InputError(
                f"The {name} model ignores {asked!r}, so all its groups would get the same answer. Let them "
                f"differ with --groups {asked}, or use --model hierarchical."
            )
    used = (study.get("groups"), *study.asked_about, *map(STATUS_QUO.format, status_quo(data.tasks)))
    unused = [name for name in covariates if name not in used]
    if unused and "population" not in study:  # they then match its cells to respondents
        warn(f"{model!r} does not use {listing(unused)}. It takes one covariate, in --groups.")
    return model
