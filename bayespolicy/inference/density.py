"""The log posterior of any program, with survey weights applied and latent classes summed out."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from numpyro import handlers
from numpyro.distributions.transforms import biject_to

from bayespolicy._errors import InputError
from bayespolicy.data.conjoint import Conjoint
from bayespolicy.data.tasks import Array
from bayespolicy.inference.program import Params, Program


class Density:
    """A program and a study, as a density over one unconstrained vector. Use it inside `jax.enable_x64`."""

    def __init__(self, program: Program, data: Conjoint) -> None:
        self.program, self.data = program, data
        self.names = {site.name for site in (*program.sites, *program.continuous)}
        if not self.names:
            raise InputError("The program has no parameters to fit. Sample at least one from a prior.")
        shapes = jax.eval_shape(lambda: self._walk(None)[0])
        zeros = {name: np.zeros(shape.shape) for name, shape in shapes.items()}
        self.size = sum(value.size for value in zeros.values())
        self.unravel = ravel_pytree(zeros)[1]

    def constrain(self, position: Array) -> dict[str, Array]:
        """The value of each site."""
        return self._walk(self.unravel(position))[1]

    def parts(self, position: Array) -> tuple[Array, Array]:
        """The log prior with its Jacobian, and the weighted log likelihood of each unit (see `log_likelihood`)."""
        _, params, log_prior = self._walk(self.unravel(position))
        weights = self.data.task_weights
        if self.program.discrete:
            respondent = self.data.tasks.respondent
            weights = np.bincount(respondent, weights) / np.bincount(respondent)
        return log_prior, weights * log_likelihood(self.program, self.data, params)

    def __call__(self, position: Array) -> Array:
        log_prior, pointwise = self.parts(position)
        return log_prior + pointwise.sum()

    def _walk(self, free: Mapping[str, Array] | None) -> tuple[dict[str, Array], dict[str, Array], Array]:
        """Run the program at unconstrained values (None: zeros), since a support may depend on earlier sites."""
        used, params, jacobians = {}, {}, []

        def value(site: Mapping[str, Any]) -> Array:
            name = site["name"]
            if name not in self.names or site["type"] not in ("sample", "param"):
                return None
            if site["type"] == "param" or site["fn"].support.is_discrete:
                what = "is a numpyro.param, with no prior" if site["type"] == "param" else "is discrete"
                raise InputError(
                    f"The site {name!r} {what}, so it cannot be sampled by its gradient. Give it a continuous "
                    "prior, or sample the program yourself and use `Fit.from_draws`."
                )
            transform = biject_to(site["fn"].support)
            shape = site["fn"].shape(site["kwargs"].get("sample_shape", ()))
            used[name] = jnp.zeros(transform.inverse_shape(shape)) if free is None else free[name]
            params[name] = transform(used[name])
            jacobians.append(transform.log_abs_det_jacobian(used[name], params[name]).sum())
            return params[name]

        program = replace(self.program, model=handlers.substitute(self.program.model, substitute_fn=value))
        # The outer handler of `run` must leave these sites to the inner one.
        program = replace(program, continuous=())
        trace = program.run({}, self.data.tasks, outcome=None if program.discrete else self.data.outcome)
        skipped = {"outcome", *(site.name for site in program.discrete)}
        priors = [
            _log_prob(s).sum() for name, s in trace.items() if s["type"] == "sample" and name not in skipped
        ]
        return used, params, sum(priors) + sum(jacobians)


def log_likelihood(program: Program, data: Conjoint, params: Params) -> Array:
    """The unweighted log likelihood of each task or, when there are latent classes, of each respondent."""
    if program.discrete:
        return jax.nn.logsumexp(class_log_joint(program, data, params), axis=0)
    return _log_prob(program.run(params, data.tasks, outcome=data.outcome)["outcome"])


def class_log_joint(program: Program, data: Conjoint, params: Params) -> Array:
    """``[class, respondent]``: the log probability of being in a latent class and answering as observed."""

    def one(latent_class: Array) -> Array:
        trace = program.run(params, data.tasks, latent_class=latent_class)
        pointwise = _log_prob({**trace["outcome"], "value": jnp.asarray(data.outcome)})
        answers = jax.ops.segment_sum(pointwise, data.tasks.respondent, data.n_respondents)
        return answers + program.class_log_probability(trace)

    return jax.vmap(one)(jnp.arange(program.n_classes))


def _log_prob(site: Mapping[str, Any]) -> Array:
    log_prob = site["fn"].log_prob(site["value"])
    return log_prob if site["scale"] is None else site["scale"] * log_prob
