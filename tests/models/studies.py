"""Studies with padding, rankings, ties and hidden factors, and a way to run a program without fitting it."""

from dataclasses import replace

import jax
import numpy as np
from numpyro import handlers
from numpyro.distributions.transforms import biject_to
from numpyro.infer.util import log_density

from bayespolicy._compile import jit
from bayespolicy.data.outcomes import Ranking
from tests.inference.studies import study


def with_tasks(data, outcome=None, **changes):
    tasks = replace(data.tasks, **changes)
    return replace(data, tasks=tasks, outcome=data.outcome if outcome is None else outcome)


def padded(data):
    """A choice among three or more, with an unavailable alternative added."""
    extra = ((0, 0), (0, 1))
    return with_tasks(
        data,
        levels=np.pad(data.tasks.levels, (*extra, (0, 0))),
        is_none=np.pad(data.tasks.is_none, extra),
        _available=np.pad(data.tasks.available, extra),
        _declared_kind=None,
    )


def ranked(respondents=6):
    """Each respondent ranks three profiles, in two tasks."""
    data = study(respondents=respondents, tasks=2, alternatives=3)
    order = np.random.default_rng(0).random((respondents, 3)).argsort(axis=1)
    available = np.ones((data.n_tasks, 3), dtype=bool)
    available[np.arange(1, data.n_tasks, 2), order[:, 0]] = False
    levels = np.repeat(data.tasks.levels[::2], 2, axis=0)
    return with_tasks(
        data, order[:, :2].ravel(), levels=levels, _available=available, _declared_kind=Ranking(3)
    )


def hiding(data, factor, filler=0):
    """Every other task hides a factor."""
    shown = np.ones((data.n_tasks, len(data.design.factors)), dtype=bool)
    shown[::2, factor] = False
    return with_tasks(data, levels=np.where(shown[:, None], data.tasks.levels, filler), _shown=shown)


def random_parameters(model, data, seed=0):
    """A value in the support of each continuous site. Nothing is compiled for a site on the whole line."""
    rng, found = np.random.default_rng(seed), {}

    def trace():
        for name, site in handlers.trace(handlers.seed(model, 0)).get_trace(data.tasks).items():
            if site["type"] == "sample" and name != "outcome" and not site["fn"].support.is_discrete:
                transform = biject_to(site["fn"].support)
                free = rng.normal(0, 0.5, transform.inverse_shape(site["value"].shape))
                found[name] = transform(free)
        return found

    with jax.enable_x64():
        return jax.device_get(jit(trace)())


def run(model, params, *studies):
    """As NumPyro's own samplers would run it on each study: the log density, and every site's value."""

    def one(params, data):
        density, trace = log_density(model, (data.tasks, data.outcome), {}, params)
        sites = {name: site["value"] for name, site in trace.items() if site["type"] == "deterministic"}
        if "outcome" in trace:
            sites["log likelihood"] = trace["outcome"]["fn"].log_prob(data.outcome)
        return {"density": density, **sites}

    with jax.enable_x64():
        return jax.device_get(jit(lambda params: [one(params, data) for data in studies])(params))
