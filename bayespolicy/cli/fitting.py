"""A command's fit: made afresh, or kept in the file that `fit` names."""

import json
from pathlib import Path
from typing import Any

import bayespolicy as bp
from bayespolicy._errors import InputError, listing, warn_all
from bayespolicy._files import try_writing
from bayespolicy.cli.console import Console
from bayespolicy.cli.options import names_in
from bayespolicy.cli.study import Study
from bayespolicy.cli.study_file import path_of
from bayespolicy.data.tasks import status_quo_covariates
from bayespolicy.inference.fit import fitted_of
from bayespolicy.models.builtin import as_outcome_model
from bayespolicy.results.fits import fit_tree
from bayespolicy.results.storage import read, write

_OPTIONS = "fit_options"  # the attribute that holds those with which a command made the file


def fitted_model(study: Study, console: Console, data: "bp.Conjoint", model: Any) -> "bp.Fit":
    """The fit that a command's settings ask for."""
    options = study.given(names_in("fitting", but="fit"))
    path = path_of(study.get("fit")) if "fit" in study else None
    if path is not None and path.exists():
        console.step(f"Using the fit in {path} ...")
        return _saved(path, data, model, options)
    if path is not None:
        path.parent.mkdir(parents=True, exist_ok=True)
        try_writing(path.parent)  # now, since the fit may take long
    console.step(f"Fitting {as_outcome_model(model).name} ...")
    fit = bp.fit(data, model, **options, progress=not console.quiet)
    if path is not None:
        tree = fit_tree(fitted_of(fit))
        tree.attrs[_OPTIONS] = json.dumps(options)
        write(tree, path)
        console.step(f"Saved the fit in {path}. It holds the study, so keep it as safe as that.")
    return fit


def _saved(path: Path, data: "bp.Conjoint", model: Any, options: dict[str, Any]) -> "bp.Fit":
    """Refuse a file that holds anything but what would now be fitted."""

    def refusal(problem: str) -> InputError:
        return InputError(f"{str(path)!r} {problem}. To fit again, delete it or give --fit another name.")

    attrs = read(path).attrs
    if attrs.get("kind") != "fit":
        raise refusal("holds no fit")
    settings = json.loads(attrs["settings"])
    try:
        fit = bp.load(path, model)
    except InputError:
        raise refusal(f"holds a fit of {settings['model']}, which is not the model as it is now") from None
    # One that was saved from Python is taken as it is, unless a setting says otherwise.
    fitted = fitted_of(fit)
    known = settings | {
        "seed": fitted.seed,
        "draws": fitted.posterior.size,
        "chains": fitted.posterior.shape[0],
    }
    known |= json.loads(attrs.get(_OPTIONS, "{}")) | {"prior_only": fitted.prior_only}
    asked = {"prior_only": False} | options
    if others := [name for name, value in asked.items() if value not in (known.get(name), "auto")]:
        raise refusal(f"was fitted with another {listing(others)}")
    now, then = (study.to_frame().astype(str) for study in (data, fit.data))
    spare = {*fit.data.tasks.covariates, *fit.data.tasks.responses} - {*now}
    then = then.drop(columns=list(spare.difference(status_quo_covariates(data.design))))
    if data.design != fit.data.design or not now.sort_index(axis=1).equals(then.sort_index(axis=1)):
        raise refusal("holds a fit of other data, or lacks a covariate that is read now")
    warn_all(fit.warnings)
    return fit
