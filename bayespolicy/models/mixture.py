"""`Mixture`: clusters of respondents, each with main effects of its own."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import scipy.linalg

from bayespolicy._arrays import Array
from bayespolicy._errors import InputError, require_choice, require_count
from bayespolicy.data.choices import UNAVAILABLE
from bayespolicy.data.conjoint import Conjoint
from bayespolicy.data.tasks import Tasks, outcome_kind
from bayespolicy.models.builtin import WEAK, Builtin
from bayespolicy.models.coding import Coding, Labelled, coding, crossed, interaction_effects, main_features
from bayespolicy.models.covariates import Standardised, array_module
from bayespolicy.models.likelihood import answer_distribution
from bayespolicy.models.protocol import Effect
from bayespolicy.models.regression import SCALE
from bayespolicy.models.stretch import prior_stretch

_DEPARTURE = 0.5
_MEMBERSHIP = 1.5


@dataclass(frozen=True, repr=False)
class MixtureProgram(Standardised):
    """The program of `Mixture`."""

    clusters: int = 3
    interactions: str = "none"

    method: ClassVar[str] = "hmc"
    class_sites: ClassVar[tuple[str, ...]] = ("main_raw", "membership_raw", "interaction_raw")

    def __call__(self, tasks: Tasks, outcome: Array | None = None) -> None:
        count = self.clusters
        width = self._main_effects(tasks).matrix.shape[1]
        # Effects that all share plus each cluster's departure, with the shared part integrated out.
        covariance = self._shared_sd(width)[:, None, None] ** 2 + _DEPARTURE**2 * np.eye(count)
        root = prior_stretch(tasks, self.by_label)[:, None, None] * np.linalg.cholesky(covariance)
        effects = dist.MultivariateNormal(np.zeros(count), scale_tril=root)
        columns = 1 + self._covariate_effects(tasks).matrix.shape[1]
        membership = dist.Normal(0.0, _MEMBERSHIP).expand([columns, count])
        params: dict[str, Any] = {
            "main_raw": numpyro.sample("main_raw", effects.to_event(1)),
            "membership_raw": numpyro.sample("membership_raw", membership.to_event(2)),
            "noise_raw": self._noise(tasks),
        }
        if pairs := self._n_interactions(tasks):
            raw = dist.Normal(0.0, 1.0).expand([pairs, count]).to_event(2)
            params["interaction_raw"] = numpyro.sample("interaction_raw", raw)
            params["interaction_scale"] = numpyro.sample("interaction_scale", dist.HalfNormal(SCALE))
        if outcome is None:
            with numpyro.plate("respondent", tasks.n_respondents):
                cluster = numpyro.sample("cluster", dist.Categorical(logits=self._log_shares(tasks, params)))
            member = jnp.asarray(cluster)[tasks.respondent][:, None, None] == jnp.arange(count)
            mains = main_features(tasks, jnp, self.by_label)
            utilities = mains @ params["main_raw"] + self._interaction_utility(tasks, mains, params)
            utility = jnp.sum(utilities * member, axis=-1)
            self._observe(tasks, utility, params["noise_raw"], None)
        else:  # summed out here, so that NumPyro's own samplers need no enumeration
            pointwise, shares = self.class_terms(tasks, outcome, params)
            joint = shares.T + jax.ops.segment_sum(pointwise.T, tasks.respondent, tasks.n_respondents)
            numpyro.factor("answers", jax.nn.logsumexp(joint, axis=1).sum())

    def class_terms(self, tasks: Tasks, outcome: Array, params: Mapping[str, Array]) -> tuple[Array, Array]:
        """Every cluster's log likelihood of each task, and log share of each respondent, in one pass."""
        kind = outcome_kind(tasks)
        mains = main_features(tasks, array_module(tasks), self.by_label)
        interacting = self._interaction_utility(tasks, mains, params)
        if kind.is_pair:  # then only the difference matters, at half the cost
            mains = mains[:, :1] - mains[:, 1:]
            interacting = interacting[:, :1] - interacting[:, 1:]
        # [alternative, cluster, task]. With tasks last, XLA need not transpose or reduce a short axis.
        utility = params["main_raw"].T @ mains.transpose(1, 2, 0) + interacting.transpose(1, 2, 0)
        shares = self._log_shares(tasks, params).T
        if kind.is_scalar or kind.is_composite(outcome):
            predictor = utility[0] if kind.is_scalar else utility.transpose(1, 2, 0)
            noise = self._in_units(params.get("noise_raw"))
            return answer_distribution(tasks, self.unit * predictor, noise, outcome).log_prob(outcome), shares
        log_shares = jax.nn.log_softmax(jnp.where(tasks.available.T[:, None], utility, UNAVAILABLE), axis=0)
        chosen = jnp.arange(kind.alternatives)[:, None, None] == outcome
        return jnp.sum(chosen * log_shares, axis=0), shares

    @property
    def shrinks_pairs(self) -> bool:
        return self.interactions == "shrunk"

    def _coding(self, tasks: Tasks) -> Coding:
        return coding(tasks.design, None, by_label=self.by_label)

    def _n_interactions(self, tasks: Tasks) -> int:
        return 0 if self.interactions == "none" else len(self._coding(tasks).left)

    def _interaction_utility(self, tasks: Tasks, mains: Array, params: Mapping[str, Array]) -> Array:
        """``[task, alternative, cluster]``, or zeros that broadcast to that."""
        if not self._n_interactions(tasks):
            return np.zeros((1, mains.shape[1], 1))
        code = self._coding(tasks)
        coefficients = params["interaction_scale"] * params["interaction_raw"]
        return jax.vmap(lambda own: code.interaction_utility(mains, own, jnp), 1, 2)(coefficients)

    def _log_shares(self, tasks: Tasks, params: Mapping[str, Array]) -> Array:
        """``[respondent, cluster]``."""
        coefficients = params["membership_raw"]
        if not self.covariates:
            return jnp.broadcast_to(jax.nn.log_softmax(coefficients[0]), (tasks.n_respondents, self.clusters))
        columns = self.covariate_columns(tasks, tasks.respondent_covariates, array_module(tasks))
        return jax.nn.log_softmax(coefficients[0] + columns @ coefficients[1:])

    def bind(self, data: Conjoint) -> tuple[Self, Conjoint]:
        model, data = super().bind(data)
        if self.clusters > data.n_respondents:
            raise InputError(
                f"{data.n_respondents:,} respondents cannot fill {self.clusters:,} clusters. Use fewer."
            )
        for name in self.covariates:
            if name not in data.tasks.respondent_covariates:
                raise InputError(
                    f"The covariate {name!r} changes between one respondent's tasks, but a respondent has "
                    "one cluster. Use covariates that describe respondents."
                )
        return model, data

    def effects(self, tasks: Tasks) -> dict[str, Effect]:
        count = self.clusters
        names = [f"cluster {k + 1}" for k in range(count)]
        labels, matrix = self._covariate_effects(tasks)
        covariates = Labelled(["(intercept)", *labels], scipy.linalg.block_diag(1.0, matrix))

        def by_cluster(site: str, rows: Labelled, clusters: np.ndarray) -> Effect:
            shown, cluster_major = crossed(Labelled(names, clusters), rows)
            order = np.arange(cluster_major.shape[1]).reshape(count, -1).T.ravel()  # a site has clusters last
            return Effect(site, shown, cluster_major[:, order])

        effects = {"main": by_cluster("main_raw", self._main_effects(tasks), np.eye(count))}
        if self._n_interactions(tasks):
            pairs = interaction_effects(tasks.design, self._coding(tasks))
            unscaled = by_cluster("interaction_raw", pairs, self.unit * np.eye(count))
            effects["interaction"] = unscaled._replace(scale="interaction_scale")
        return effects | {
            "membership": by_cluster("membership_raw", covariates, np.eye(count) - 1 / count),
            **super().effects(tasks),
        }

    def priors(self) -> list[str]:
        return [
            f"shared effects ~ Normal(0, {WEAK})",
            f"departures by cluster ~ Normal(0, {_DEPARTURE})",
            *[f"each cluster's interactions ~ Normal(0, scale), scale ~ HalfNormal({SCALE})"]
            * (self.interactions == "shrunk"),
            f"membership coefficients ~ Normal(0, {_MEMBERSHIP})",
        ]


@dataclass(frozen=True, eq=False, repr=False)
class Mixture(Builtin):
    """A latent class model: each respondent belongs to one cluster, which is summed out exactly.

    It takes every kind of study that `Logit` does, and ratings. Clusters are labelled "1", "2", ... from
    the largest. ``optimize(fit, by="cluster")`` gives each its policy, and `Fit.membership` says who belongs
    where. Print it to see its priors.

    Parameters
    ----------
    clusters
        How many clusters.
    covariates
        Columns, numeric or categorical, of a softmax regression for a respondent's cluster.
    interactions
        ``"none"``: main effects only. ``"shrunk"``: each cluster also has its own interactions of all pairs
        of factors, and one learned scale shrinks them all.
    by_label
        As in `Logit`.

    Examples
    --------
    >>> import bayespolicy as bp
    >>> bp.models.Mixture(2, ["age"])
    Mixture(clusters=2, covariates=('age',))
    """

    clusters: int = 3
    covariates: Sequence[str] = ()
    interactions: str = field(default="none", kw_only=True)
    by_label: str | Sequence[str] = field(default=(), kw_only=True)

    _program_class = MixtureProgram

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "clusters", require_count("clusters", self.clusters, least=2))
        require_choice("interactions", self.interactions, ("none", "shrunk"))
