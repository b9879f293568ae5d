"""`fit`: choosing and running a method."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from bayespolicy._compile import double_precision
from bayespolicy._errors import InputError, WarningRecord, require_choice, require_count, warn_all
from bayespolicy._progress import stage
from bayespolicy._threads import small_matrices
from bayespolicy.data import limits
from bayespolicy.data.conjoint import Conjoint, profile_outcomes, require_conjoint
from bayespolicy.data.tasks import outcome_kind
from bayespolicy.inference.automatic.choice import Chosen, by_extended_hmc, fit_automatically
from bayespolicy.inference.convergence import convergence_warnings
from bayespolicy.inference.covariance.design_effect import can_be_alike
from bayespolicy.inference.covariance.robust import check_rescalable, checked_robust, clustered
from bayespolicy.inference.covariance.sandwich import is_pseudo_likelihood
from bayespolicy.inference.fit import Fit
from bayespolicy.inference.fitted import PRIOR, Fitted
from bayespolicy.inference.labels import as_labels, label_warnings
from bayespolicy.inference.methods import METHODS, Method
from bayespolicy.inference.methods.curvature import Curvature
from bayespolicy.inference.methods.laplace import fit_laplace
from bayespolicy.inference.methods.modes import with_other_modes
from bayespolicy.inference.methods.svi import TOO_NARROW
from bayespolicy.inference.methods.target import program_target, sampler_target
from bayespolicy.inference.posterior import Posterior, Sampling
from bayespolicy.inference.predictive.relabel import relabelled
from bayespolicy.inference.prior import from_prior
from bayespolicy.inference.regression.aliasing import aliasing_warnings, without_aliased_pairs
from bayespolicy.inference.regression.lasso import select_pairs
from bayespolicy.inference.regression.mode import RegressionMode
from bayespolicy.inference.regression.network import train_encoder
from bayespolicy.inference.regression.whitening import regression_target
from bayespolicy.models.builtin import as_outcome_model
from bayespolicy.models.coding import has_constant
from bayespolicy.models.protocol import Model, Reduction
from bayespolicy.models.regression import Linear, Logit
from bayespolicy.programs.checks import checked_density
from bayespolicy.programs.contract import inspect_program
from bayespolicy.programs.density import Density
from bayespolicy.programs.program import Program

_MANY_DRAWS = 1000  # from which cheap chains are doubled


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
    prior_only: bool = False,
    seed: int = 0,
    progress: bool = True,
    dims: Mapping[str, Sequence[str | None]] | None = None,
    coords: Mapping[str, Any] | None = None,
) -> Fit:
    """Fit an outcome model to a study.

    Parameters
    ----------
    data
        The study.
    model
        A built-in model or any NumPyro program ``model(tasks, outcome=None)``. The default is
        ``models.Logit()``, or ``models.Linear()`` for ratings. Where a fixed design cannot tell their shrunk
        interactions from main effects, those are left out, with a warning.
    method
        ``"laplace"``, ``"hmc"``, ``"nuts"`` or ``"svi"``. ``"auto"`` is Laplace for the regressions, HMC for
        `Hierarchical` and `Mixture`, and SVI for `Transformer`. For your own program it is Laplace,
        corrected by importance sampling, if a check bears that out; else HMC; and NUTS if that does not
        converge. `Fit.method_reason` says why. Given `warmup` or `chains`, it goes straight to HMC.
    draws
        The number of posterior draws, all chains together.
    chains
        The number of chains: by default 4 (8 for 1,000 or more HMC draws of a regression), or fewer if
        that does not divide `draws`. Independent draws are only laid out in chains.
    warmup
        The steps that each chain takes before its draws are kept.
    covariance
        The Delta method's covariance: ``"model"``, ``"cluster"`` (by respondent), or ``"auto"``, which
        clusters, with a leverage correction, unless each respondent has one plain answer. Other than
        for the regressions, `Transformer` and ``method="laplace"``, the Delta method uses the draws. Then
        ``"cluster"`` means ``robust=True``, ``"model"`` means ``robust=False``, and ``"auto"`` follows
        `robust`.
    robust
        Rescale the draws to the clustered covariance. By default that is done when there are survey weights,
        ties or allocations, or when one respondent's answers are more alike than the model allows. False
        gives the model's own posterior.
    prior_only
        Draw from the prior, without the answers, to see which policies and values it implies. The posterior
        columns of every table then describe the prior, and there is no debiased value.
    seed
        The same seed gives the same fit and the same results.
    progress
        Say what a long step is doing.
    dims, coords
        Labels for `Fit.summary` and `Fit.to_arviz`, as in ArviZ: ``{site: [dimension, ...]}`` and
        ``{dimension: labels}``. A dimension that is named after a plate needs no entry in `dims`.

    Examples
    --------
    >>> import bayespolicy as bp
    >>> fit = bp.fit(bp.datasets.candidates(), bp.models.Logit(groups="voter"), draws=200)
    >>> fit.draws["group_scale"].shape
    (4, 50)
    """
    require_conjoint(data)
    require_choice("method", method, ("auto", *METHODS))
    require_choice("covariance", covariance, ("auto", "model", "cluster"))
    if model is None:
        model = Logit() if outcome_kind(data.tasks).is_choice else Linear()
    model, data = as_outcome_model(model).bind(data)
    if not isinstance(prior_only, bool):
        raise InputError(f"`prior_only` must be True or False, not {prior_only!r}.")
    if prior_only:
        if (method, warmup, covariance, robust) != ("auto", None, "auto", None):
            raise InputError(
                "The prior is drawn from directly. Leave out `method`, `warmup`, `covariance` and `robust`."
            )
        sampling = _sampling(PRIOR, draws, chains, None, seed, progress, many=False)
        return Fit(from_prior(inspect_program(model, data), data, sampling, as_labels(dims, coords)))
    is_automatic = method == "auto"
    if is_automatic:
        method = model.method
    regression_method = model.regression_method(method)
    robust = _robust(
        checked_robust(robust), covariance, regression_method is None and method != "laplace", data
    )
    many = regression_method == "hmc"  # chains that cost little
    sampling = _sampling(method, draws, chains, warmup, seed, progress, many)
    labels = as_labels(dims, coords)
    with stage("Checking the program", progress):
        program = inspect_program(model, data)
        reduction = Reduction(model, None, data, {}, aliasing_warnings(model, data.tasks))
        if regression_method is not None:
            with stage("Preparing the regression", progress):
                reduction = without_aliased_pairs(_as_regression(model, data, sampling))
        if reduction.model is not model:
            program = inspect_program(reduction.model, data)
        warnings = (*program.warnings, *label_warnings(program, data, labels), *reduction.warnings)
        size = sum(math.prod(site.shape) for site in program.sites if site.name not in reduction.fixed)
        own = data.n_respondents * sum(math.prod(site.shape) for site in program.continuous)
        limits.enforce(
            "Draws times parameters", draws * (size + own), limits.DRAWN_NUMBERS, "Use fewer draws."
        )
        with double_precision(), small_matrices(size), stage("Fitting", progress):
            if regression_method is None:
                request = _Request(method, is_automatic, warmup is not None or chains is not None)
                method, posterior, _ = _fit_program(program, data, request, sampling, covariance, robust)
            else:
                chosen = METHODS[regression_method]
                posterior = _fit_regression(reduction, program, chosen, sampling, covariance, robust)
    robust = robust or posterior.design_effect is not None
    warnings += (*_one_sided(program, reduction.data), *posterior.warnings)
    warn_all(warnings)
    posterior = replace(posterior, warnings=warnings, labels=labels)
    return Fit(Fitted(program, data, posterior, method, robust, sampling.seed))


class _Request(NamedTuple):
    """What the user asked of the method."""

    method: str  # theirs, or the model's own default
    is_automatic: bool  # they named none
    must_sample: bool  # they gave a setting that only a sampler has


def _as_regression(model: Any, data: Conjoint, sampling: Sampling) -> Reduction:
    if model.first_stage() is None:
        return Reduction(model, model, data, {}, ())
    first_stages: dict[str, Any] = {"lasso": select_pairs, "encoder": train_encoder}
    return first_stages[model.first_stage()](model, data, sampling)


def _sampling(
    method: str, draws: int, chains: int | None, warmup: int | None, seed: int, progress: bool, many: bool
) -> Sampling:
    draws = require_count("draws", draws)
    limits.enforce("Draws", draws, limits.DRAWS, "Use fewer: 4,000 serve for almost any interval.")
    if chains is None:
        chains = math.gcd(draws, 8 if many and draws >= _MANY_DRAWS else 4)
    chains = require_count("chains", chains)
    if draws % chains:
        raise InputError(
            f"`draws` counts all chains together, so make it a multiple of {chains}, not {draws}."
        )
    if warmup is not None:
        warmup = require_count("warmup", warmup, least=0)
        if method in METHODS and not METHODS[method].warms_up:
            raise InputError(f"method={method!r} has no warm-up. Leave `warmup` out, or use 'hmc' or 'nuts'.")
    return Sampling(chains, draws // chains, warmup, require_count("seed", seed, least=0), progress)


def _robust(robust: bool | None, covariance: str, from_draws: bool, data: Conjoint) -> bool | None:
    """Whether to rescale the draws; None if the answers must show.

    Where the Delta method stands on the draws, `covariance` says so too.
    """
    if not from_draws or covariance == "auto":
        if robust is None and covariance == "model":
            return data.weights is not None
        return True if robust is None and is_pseudo_likelihood(data) else robust
    if robust is not None and robust != (covariance == "cluster"):
        raise InputError(
            f"This fit's Delta covariance is that of its draws, so covariance={covariance!r} contradicts "
            f"robust={robust}. Give only one of them."
        )
    return covariance == "cluster"


def _fit_regression(
    reduction: Reduction,
    program: Program,
    method: Method,
    sampling: Sampling,
    covariance: str,
    robust: bool | None,
) -> Posterior:
    """Whatever makes the draws, a regression's Delta method stands on its mode.

    If `robust` is None, the draws are rescaled when one respondent's answers are alike.
    """
    mode = RegressionMode(reduction.regression, reduction.data, sampling.progress)
    effect = mode.design_effect() if robust is None and can_be_alike(mode.data) else None
    robust = robust or effect is not None
    sandwich = mode.sandwich(covariance, robust)
    if method.sampler is None:
        with stage("Drawing from the approximation", sampling.progress):
            posterior = Posterior(mode.draw(sampling))
    elif not method.whitened:
        posterior = method.sample(Density(program, mode.data), sampling)
    else:
        with stage("Measuring the curvature", sampling.progress):
            target = regression_target(mode, program)
        posterior = method.sample(target, sampling)
    posterior = _judged(posterior, program, mode.data, sampling)
    with stage("Computing the covariance", sampling.progress):
        return replace(
            posterior.rescaled_to(mode.rescaled(posterior.draws, sandwich)) if robust else posterior,
            design_effect=effect,
            gaussian=mode.gaussian(sandwich),
            fixed=reduction.fixed,
            warnings=(*mode.warnings, *sandwich.warnings, *posterior.warnings),
        )


def _fit_program(
    program: Program,
    data: Conjoint,
    request: _Request,
    sampling: Sampling,
    covariance: str,
    robust: bool | None,
) -> Chosen:
    """Whatever ``"auto"`` chooses, its Delta method stands on the draws, and they are rescaled alike."""
    method = request.method
    with stage("Compiling the program", sampling.progress):
        density = checked_density(program, data)
    curvature = Curvature(density)
    if robust and method != "laplace":
        check_rescalable(density, sampling.chains * sampling.draws)
    if method == "laplace":
        with stage("Measuring the curvature", sampling.progress):
            return Chosen(method, fit_laplace(curvature, sampling, covariance, robust))

    def run(curvature: Curvature) -> Chosen:
        with stage("Measuring the curvature", sampling.progress):
            if method == "auto":
                chosen = fit_automatically(curvature, sampling, request.must_sample)
            elif method == "hmc" and request.is_automatic and sampling.warmup is None:
                chosen = Chosen(method, by_extended_hmc(curvature, sampling))
            else:
                chosen = Chosen(method, _sampled(curvature, METHODS[method], sampling))
        with stage("Relabelling the classes", sampling.progress):
            posterior = relabelled(program, chosen.posterior, data)
        posterior = _judged(posterior, program, data, sampling)
        return chosen._replace(posterior=clustered(curvature, posterior, robust, sampling.progress))

    clusterings = curvature.modes(sampling) if program.discrete and not density.own else []
    first = run(curvature.around(clusterings[0]) if clusterings else curvature)
    modes = clusterings or first.modes
    if len(modes) < 2 or not first.posterior.markov:
        return first
    with stage("Weighing the modes", sampling.progress):
        pooled = with_other_modes(
            density, first.posterior, modes, lambda m: run(curvature.around(m)).posterior
        )
    return Chosen(first.method, pooled)


def _sampled(curvature: Curvature, method: Method, sampling: Sampling) -> Posterior:
    density = curvature.density
    if not method.whitened:
        return method.sample(density, sampling, curvature.starts)
    target = (sampler_target if method.warms_up else program_target)(curvature, sampling)
    posterior: Posterior = method.sample(target, sampling)
    if method.gaussian and (density.own or curvature.scales or density.program.discrete):
        return replace(posterior, warnings=(*posterior.warnings, TOO_NARROW))
    return posterior


def _one_sided(program: Program, data: Conjoint) -> list[WarningRecord]:
    """A warning, if only the prior keeps the constant finite."""
    if program.link != "logit" or not has_constant(data.tasks):
        return []
    offered = data.tasks.is_none & data.tasks.available
    won = profile_outcomes(data)[offered] if program.offers_none else data.outcome
    if not len(won) or 0 < won.mean() < 1:
        return []
    cause = "'None' always wins or always loses" if program.offers_none else "All answers are the same"
    text = f"{cause}, so the data do not bound the constant. Its size, and every value, rest on the prior."
    return [WarningRecord("unbounded_constant", text)]


def _judged(posterior: Posterior, program: Program, data: Conjoint, sampling: Sampling) -> Posterior:
    with stage("Checking convergence", sampling.progress):
        found = convergence_warnings(program, posterior, data)
    return replace(posterior, warnings=(*posterior.warnings, *found))
