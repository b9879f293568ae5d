"""A program's prior: draws from it alone, and its density at other draws."""

import numpy as np

from bayespolicy._arrays import Array
from bayespolicy._compile import double_precision
from bayespolicy._errors import InputError, listing, warn_all
from bayespolicy._progress import stage
from bayespolicy.data.conjoint import Conjoint
from bayespolicy.inference.derived import prior_draws
from bayespolicy.inference.fitted import PRIOR, Fitted
from bayespolicy.inference.labels import label_warnings
from bayespolicy.inference.posterior import Labels, Posterior, Sampling
from bayespolicy.inference.predictive.pointwise import over_draws, shared_draws
from bayespolicy.programs.distributions import log_prob
from bayespolicy.programs.program import Params, Program
from bayespolicy.programs.sites import find_sites


def from_prior(program: Program, data: Conjoint, sampling: Sampling, labels: Labels) -> Fitted:
    """Independent draws of all its latent sites, respondents' own included."""
    if program.model.flat_prior:
        raise InputError(
            f"{program.model.name} has a flat prior, from which nothing can be drawn. Use a model with "
            "proper priors, such as Logit() or a program of your own."
        )
    latent = [site.name for site in (*program.sites, *program.continuous)]
    if odd := sorted({*_terms(program, data)} ^ {site.name for site in program.sites}):
        raise InputError(
            f"The prior cannot be drawn site by site, because of {listing(odd)}. Give each parameter its "
            "distribution in numpyro.sample, with no numpyro.factor, numpyro.param or `obs` but the answers."
        )
    layout = Posterior({"": np.zeros((sampling.chains, sampling.draws))})
    with stage("Drawing from the prior", sampling.progress):
        draws = prior_draws(program, layout, data, latent, sampling.seed)
    warnings = (*program.warnings, *label_warnings(program, data, labels))
    warn_all(warnings)
    posterior = Posterior(draws, warnings=warnings, labels=labels)
    return Fitted(program, data, posterior, PRIOR, robust=False, seed=sampling.seed)


def prior_densities(program: Program, posterior: Posterior, data: Conjoint) -> dict[str, np.ndarray]:
    """``[chain, draw]`` log densities, by site. Respondents' own variables are no part of it."""
    names = [name for name in _terms(program, data) if name not in posterior.fixed]

    def one(params: Params) -> dict[str, Array]:
        trace = program.run({**posterior.fixed, **params}, data.tasks, np.zeros(program.n_noise))
        return {name: log_prob(trace[name]).sum() for name in names}

    found = over_draws(one, shared_draws(program, posterior.flat()), data)
    return {name: values.reshape(posterior.shape) for name, values in found.items()}


def _terms(program: Program, data: Conjoint) -> list[str]:
    """The sample sites, observed or not, that belong to neither the tasks nor the respondents."""
    with double_precision():
        sites = find_sites(program.model, data.tasks)
    shared = {name: site for name, site in sites.items() if not (site.own or site.owner)}
    return [name for name, site in shared.items() if site.is_observed or (site.latent and site.family)]
