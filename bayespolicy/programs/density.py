"""The log posterior of any program, with survey weights applied and latent classes summed out.

With shared parameters ``θ``, and a respondent's weight ``wᵢ``, own variables ``zᵢ`` and class ``k``::

    log p(θ) + Σᵢ wᵢ log Σₖ p(k, zᵢ | θ) Πₜ p(yᵢₜ | k, zᵢ, θ)

Weighting a respondent's answers and own variables alike gives the survey-weighted pseudo-posterior. Their
answers are the outcome, and any other observed site of their own or of their tasks.

References
----------
Savitsky and Williams, "Pseudo Bayesian mixed models under informative sampling", arXiv:1904.07680.
"""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpyro import handlers
from numpyro.distributions import constraints
from numpyro.distributions.transforms import biject_to

from bayespolicy._arrays import Array, batch_size, in_batches
from bayespolicy._compile import jit
from bayespolicy._errors import InputError
from bayespolicy.data.conjoint import Conjoint, task_weights
from bayespolicy.models.protocol import UserProgram
from bayespolicy.programs.classes import class_log_joint, class_terms
from bayespolicy.programs.distributions import (
    by_respondent,
    is_zero_sum_over_respondents,
    log_prob,
    zero_sum,
)
from bayespolicy.programs.program import Params, Program

_ATTEMPTS = 20  # at a starting point with a finite density


class Walk(NamedTuple):
    """One run of a program."""

    free: dict[str, Array]  # each site's unconstrained value
    params: dict[str, Array]  # and its own
    log_prior: Array  # of the shared sites, with their Jacobians
    own_jacobian: Array  # [respondent]


class Density:
    """A program and a study, as a density over one unconstrained vector. Use it inside `double_precision`.

    The vector holds respondents' own sites, and then the shared ones from the largest to the smallest.
    What is compiled for a density is freed with it.
    """

    def __init__(self, program: Program, data: Conjoint, scaled: bool = True) -> None:
        self.scaled = scaled  # whether the program's own `handlers.scale` counts for respondents
        self.program = program
        self.data = data
        self.own = [site.name for site in program.continuous]
        self.names = {*self.own, *(site.name for site in program.sites)}
        if not self.names:
            raise InputError("The program has no parameters to fit. Sample at least one from a prior.")
        self.bounded: set[str] = set()  # the sites whose support is not the whole line
        self.logarithms: set[str] = set()  # those of them that have only a lower bound
        self.logits: set[str] = set()  # and those that lie in an interval or a simplex
        self._untransformed: set[str] = set()  # respondents' own sites that are their part of the vector
        self.shapes = {n: free.shape for n, free in jax.eval_shape(lambda: self.walk(None).free).items()}
        sizes = {name: math.prod(shape) for name, shape in self.shapes.items()}
        self.shared = sorted((site.name for site in program.sites), key=lambda name: -sizes[name])
        self.spans = {}
        self.size = 0
        for name in [*self.own, *self.shared]:
            self.spans[name] = np.arange(self.size, self.size + sizes[name])
            self.size += sizes[name]

    def columns(self, names: Iterable[str]) -> np.ndarray:
        """Where some sites lie in the vector."""
        return np.sort(np.concatenate([np.arange(0), *(self.spans[name] for name in names)]))

    @property
    def own_columns(self) -> np.ndarray:
        """``[respondent, variable]``: where each one's own variables lie."""
        return np.hstack([self.spans[name].reshape(self.data.n_respondents, -1) for name in self.own])

    @property
    def weights(self) -> np.ndarray:
        """``[respondent]``: the mean weight of their tasks, or 1 if none of those counts."""
        respondent = self.data.tasks.respondent
        weights = np.bincount(respondent, task_weights(self.data)) / np.bincount(respondent)
        return np.where(weights > 0, weights, 1.0)

    def smallest(self, most: int) -> list[str]:
        """As many shared sites as fit into `most` entries, the smallest first."""
        ends = np.cumsum([len(self.spans[name]) for name in self.shared[::-1]])
        return self.shared[::-1][: int((ends <= most).sum())]

    def unravel(self, position: Array) -> dict[str, Array]:
        """Each site's part of the vector."""
        parts = jnp.split(position, np.cumsum([len(span) for span in self.spans.values()])[:-1])
        return {name: part.reshape(self.shapes[name]) for name, part in zip(self.spans, parts, strict=True)}

    def constrain(self, position: Array) -> dict[str, Array]:
        """The value of each site."""
        return self.walk(self.unravel(position)).params

    def draws(self, positions: np.ndarray) -> dict[str, np.ndarray]:
        """The sites' values at ``[chain, draw, entry]`` positions."""
        flat = positions.reshape(-1, self.size)
        values = in_batches(self._constrain_all, flat, min(len(flat), batch_size(self.size)))
        for name in self._untransformed:  # they may be most of the memory, so they are not copied
            span = self.spans[name]
            values[name] = flat[:, span[0] : span[-1] + 1].reshape(-1, *self.shapes[name])
        return {n: v.reshape(*positions.shape[:2], *v.shape[1:]) for n, v in sorted(values.items())}

    def positions(self, draws: Params) -> np.ndarray:
        """The inverse of `draws`."""

        def one(params: Params) -> Array:
            free = self.walk(None, params).free
            return jnp.concatenate([free[name].ravel() for name in self.spans])

        return np.array(jit(jax.vmap(jax.vmap(one)))({name: draws[name] for name in self.spans}))

    def parts(self, position: Array) -> tuple[Array, Array]:
        """The log prior of the shared sites, and each respondent's weighted share of the rest.

        A respondent's weight falls on their answers and on their own variables' density alike. On the
        answers alone, it would count as more tasks and not as more people.
        """
        walk = self.walk(self.unravel(position))
        within = task_weights(self.data) / self.weights[self.data.tasks.respondent]
        joint = class_log_joint(self.program, self.data, walk.params, within, self.scaled)
        return walk.log_prior, self.weights * (jax.nn.logsumexp(joint, axis=0) + walk.own_jacobian)

    def __call__(self, position: Array) -> Array:
        if self.program.discrete or ((self.own or self.program.observed) and self.data.weights is not None):
            log_prior, respondents = self.parts(position)
            return log_prior + respondents.sum()
        walk = self.walk(self.unravel(position))  # the same, without sorting tasks into respondents
        pointwise, own = class_terms(self.program, self.data, walk.params, self.scaled)
        return walk.log_prior + task_weights(self.data) @ pointwise[0] + jnp.sum(own + walk.own_jacobian)

    def value_and_gradient(self, position: np.ndarray) -> tuple[float, np.ndarray]:
        """The log density, minus infinity where it or its gradient is not finite, and the gradient."""
        value, gradient = jax.device_get(self._value_and_gradient(position))
        if np.isfinite(value) and np.isfinite(gradient).all():
            return float(value), gradient
        return -np.inf, np.zeros(self.size)

    def start(self, rng: np.random.Generator, spread: float = 0.5) -> np.ndarray:
        """A random position at which the density is finite. That of a built-in model always is."""
        for attempt in range(_ATTEMPTS):
            position = rng.uniform(-spread, spread, self.size) * 0.7**attempt
            if self.program.model.keeps_contract or np.isfinite(self.value_and_gradient(position)[0]):
                return position
        raise InputError(
            "The log density is not finite at any starting point. Check that the outcome lies in the support "
            "of the site 'outcome', and that the program's parameters are always valid."
        )

    def walk(self, free: Params | None, given: Params | None = None) -> Walk:
        """Run the program at unconstrained values, at `given` ones, or at zeros.

        A site's support may depend on earlier sites, so each is transformed as it is reached.
        """
        used: dict[str, Array] = {}
        params: dict[str, Array] = {}
        jacobians: dict[str, Array] = {}

        def centred(name: str, fn: Any) -> Array:
            """A ZeroSumNormal as centred standard normal numbers, so that each respondent has their own."""
            used[name] = free[name] if free else given[name] / fn.scale if given else jnp.zeros(fn.shape())
            params[name] = zero_sum(fn, used[name])
            jacobians[name] = jnp.log(fn.scale) - (used[name] - params[name] / fn.scale) ** 2 / 2
            return params[name]

        def value(site: Mapping[str, Any]) -> Array | None:
            name = site["name"]
            if name not in self.names or site["type"] not in ("sample", "param"):
                return None
            if site["type"] == "param" or site["fn"].support.is_discrete:
                what = "is a numpyro.param, with no prior" if site["type"] == "param" else "is discrete"
                raise InputError(
                    f"The site {name!r} {what}, so it cannot be sampled by its gradient. Give it a "
                    "continuous prior, or sample the program yourself and use `Fit.from_draws`."
                )
            if name in self.own and is_zero_sum_over_respondents(site["fn"]):
                return centred(name, site["fn"])
            support = site["fn"].support
            transform = biject_to(support)
            while isinstance(support, constraints.independent):
                support = support.base_constraint
            if not isinstance(support, type(constraints.real)):
                self.bounded.add(name)
            elif name in self.own and math.prod(site["fn"].shape()):
                self._untransformed.add(name)
            if isinstance(support, constraints.greater_than):
                self.logarithms.add(name)
            elif isinstance(support, constraints.interval | type(constraints.simplex)):
                self.logits.add(name)
            shape = transform.inverse_shape(site["fn"].shape(site["kwargs"].get("sample_shape", ())))
            used[name] = free[name] if free else transform.inv(given[name]) if given else jnp.zeros(shape)
            params[name] = transform(used[name])
            jacobians[name] = transform.log_abs_det_jacobian(used[name], params[name])
            return params[name]

        model = UserProgram(handlers.substitute(self.program.model, substitute_fn=value))
        # The outer handler of `run` must leave respondents' sites to the inner one.
        program = replace(self.program, model=model, continuous=())
        trace = program.run({}, self.data.tasks, outcome=None if program.discrete else self.data.outcome)
        skipped = {"outcome", *self.own, *(name for name, *_ in (*program.discrete, *program.observed))}
        priors = [log_prob(s).sum() for n, s in trace.items() if s["type"] == "sample" and n not in skipped]
        own_jacobian = sum((by_respondent(jacobians.pop(name)) for name in self.own), jnp.zeros(()))
        log_prior = sum([*priors, *(jacobian.sum() for jacobian in jacobians.values())], jnp.zeros(()))
        return Walk(used, params, log_prior, own_jacobian)

    @cached_property
    def _value_and_gradient(self) -> Callable[[Array], tuple[Array, Array]]:
        return jit(jax.value_and_grad(self.__call__))

    @cached_property
    def _constrain_all(self) -> Callable[[Array], dict[str, Array]]:
        def transformed(position: Array) -> dict[str, Array]:
            return {n: v for n, v in self.constrain(position).items() if n not in self._untransformed}

        return jit(jax.vmap(transformed))
