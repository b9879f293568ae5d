"""`fit`: choosing and running a method."""

import math
from dataclasses import replace

import jax
import numpy as np

from bayespolicy._errors import InputError, require_choice, require_count, warn
from bayespolicy._threads import small_matrices
from bayespolicy.data.conjoint import Conjoint, require_conjoint
from bayespolicy.inference.contract import check_predictions, inspect_program
from bayespolicy.inference.density import Density
from bayespolicy.inference.fit import Fit
from bayespolicy.inference.nuts import sample_nuts
from bayespolicy.inference.posterior import Posterior, Sampling
from bayespolicy.inference.program import Model, Program
from bayespolicy.inference.regression import RegressionMode
from bayespolicy.models.builtin import Builtin
from bayespolicy.models.regression import Linear, Logit, Regression


def fit(
    data: Conjoint,
    model: Model | None = None,
    *,
    method: str = "auto",
    draws: int = 1000,
    chains: int | None = None,
    warmup: int | None = None,
    covariance: str = "auto",
    robust: bool | None = None,
    seed: int = 0,
    progress: bool = True,
) -> Fit:
    """Fit an outcome model to a study.

    Parameters
    ----------
    data
        The study.
    model
        A built-in model or any NumPyro program ``model(tasks, outcome=None)``. The default is
        ``models.Logit()``, or ``models.Linear()`` for ratings.
    method
        ``"laplace"`` or ``"nuts"``. ``"auto"`` is Laplace for the regressions and NUTS for your own program.
    draws
        The number of posterior draws, all chains together.
    chains
        The number of chains: by default 4, or fewer if that does not divide `draws`. Independent
        draws are only laid out in chains.
    warmup
        The steps that each chain takes before its draws are kept.
    covariance
        The Delta method's covariance: ``"model"``, ``"cluster"`` (by respondent), or ``"auto"``, which
        clusters, with a leverage correction, unless each respondent has one unweighted task.
    robust
        Rescale the draws to the clustered covariance. By default, when there are survey weights.
    seed
        The same seed gives the same fit and the same results.
    progress
        Show a progress bar on long steps.

    Examples
    --------
    >>> import bayespolicy as bp
    >>> fit = bp.fit(bp.datasets.candidates(), bp.models.Logit(groups="voter"), draws=200)
    >>> fit.draws["group_scale"].shape
    (4, 50)
    """
    require_conjoint(data)
    require_choice("method", method, ("auto", "laplace", "nuts"))
    require_choice("covariance", covariance, ("auto", "model", "cluster"))
    if not isinstance(robust, bool | np.bool_ | None):
        raise InputError(f"`robust` must be True, False or None, not {robust!r}.")
    robust = data.weights is not None if robust is None else bool(robust)
    if model is None:
        model = Logit() if data.n_alternatives > 1 or np.isin(data.outcome, (0, 1)).all() else Linear()
    if isinstance(model, Builtin):
        model, data = model._bind(data)
    if method == "auto":
        method = model._method if isinstance(model, Builtin) else "nuts"
    sampling = _sampling(method, draws, chains, warmup, seed, progress)
    program = inspect_program(model, data)
    with jax.enable_x64():
        if isinstance(model, Regression):
            with small_matrices(sum(math.prod(site.shape) for site in program.sites)):
                posterior = _fit_regression(model, program, data, method, sampling, covariance, robust)
        else:
            posterior = _fit_program(program, data, method, sampling, covariance, robust)
    for message in posterior.warnings:
        warn(message)
    return Fit(program, data, posterior, method, robust, sampling.seed)


def _sampling(
    method: str, draws: int, chains: int | None, warmup: int | None, seed: int, progress: bool
) -> Sampling:
    draws = require_count("draws", draws)
    if chains is None:
        chains = next(count for count in (4, 2, 1) if draws % count == 0)
    if draws % require_count("chains", chains):
        raise InputError(
            f"`draws` counts all chains together, so make it a multiple of {chains}, not {draws}."
        )
    if warmup is not None:
        require_count("warmup", warmup, least=0)
        if method == "laplace":
            raise InputError("A Laplace fit has no warm-up. Leave `warmup` out, or use method='nuts'.")
    return Sampling(chains, draws // chains, warmup, require_count("seed", seed, least=0), progress)


def _fit_regression(
    model: Regression,
    program: Program,
    data: Conjoint,
    method: str,
    sampling: Sampling,
    covariance: str,
    robust: bool,
) -> Posterior:
    """Whatever makes the draws, a regression's Delta method stands on its mode."""
    mode = RegressionMode(model, data, sampling.progress)
    sandwich = mode.sandwich(covariance, robust)
    posterior = (
        Posterior(mode.draw(sampling))
        if method == "laplace"
        else sample_nuts(Density(program, data), sampling)
    )
    return replace(
        posterior,
        draws=mode.rescaled(posterior.draws, sandwich) if robust else posterior.draws,
        gaussian=mode.gaussian(sandwich),
        warnings=(*mode.warnings, *sandwich.warnings, *posterior.warnings),
    )


def _fit_program(
    program: Program, data: Conjoint, method: str, sampling: Sampling, covariance: str, robust: bool
) -> Posterior:
    if method != "nuts" or robust or covariance == "cluster":
        raise InputError("Your own program is fitted by method='nuts', with robust=False and no clustering.")
    density = Density(program, data)
    position = np.random.default_rng(0).uniform(-0.5, 0.5, density.size)
    check_predictions(program, data, jax.jit(density.constrain)(position))
    return sample_nuts(density, sampling)
