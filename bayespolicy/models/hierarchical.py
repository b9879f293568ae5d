"""`Hierarchical`: every respondent has main effects of their own."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import ClassVar, Self

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

from bayespolicy._arrays import Array
from bayespolicy.data.conjoint import Conjoint
from bayespolicy.data.tasks import Tasks, outcome_kind
from bayespolicy.models.builtin import WEAK, Builtin
from bayespolicy.models.coding import crossed, has_constant, main_features
from bayespolicy.models.covariates import Standardised, array_module
from bayespolicy.models.protocol import Effect
from bayespolicy.models.respondents import (
    SHIFT,
    SPREAD,
    Moments,
    moments,
    own_utility,
    sample_correlated,
    sample_shifts,
    scaled_shifts,
    shifted_effects,
    signed,
    slope_signs,
    stretched,
)
from bayespolicy.models.stretch import prior_stretch


@dataclass(frozen=True, repr=False)
class HierarchicalProgram(Standardised):
    """The program of `Hierarchical`."""

    negative: Sequence[str] = ()
    positive: Sequence[str] = ()

    method: ClassVar[str] = "hmc"

    def bind(self, data: Conjoint) -> tuple[Self, Conjoint]:
        slope_signs(data.tasks, self.negative, self.positive, self.by_label)
        return super().bind(data)

    def __call__(self, tasks: Tasks, outcome: Array | None = None) -> None:
        mains = main_features(tasks, array_module(tasks), self.by_label)
        width = mains.shape[-1]
        signs = slope_signs(tasks, self.negative, self.positive, self.by_label)
        centre, stretch = stretched(prior_stretch(tasks, self.by_label), signs)
        mean = numpyro.sample("main_raw", dist.Normal(centre, stretch * self._shared_sd(width)).to_event(1))
        sites = ("spread", "correlation", "respondent_raw")
        effects = mean + sample_correlated(tasks, width, stretch * SPREAD, sites).departures
        paired = outcome_kind(tasks).is_pair  # then only the difference matters, at half the cost
        mains = mains[:, :1] - mains[:, 1:] if paired else mains
        utility = own_utility(tasks, mains, signed(effects, signs, jnp))
        if self.covariates:  # by task, since one may change between a respondent's tasks
            columns = self.covariate_columns(tasks, tasks.covariates, array_module(tasks))
            shifts = sample_shifts("covariate", columns.shape[1], stretch, has_constant(tasks))
            change = columns @ shifts
            if signs.any():
                own = effects[tasks.respondent]
                change = signed(own + change, signs, jnp) - signed(own, signs, jnp)
            utility += jnp.einsum("taw,tw->ta", mains, change)
        utility = utility * np.array([0.5, -0.5]) if paired else utility
        self._observe(tasks, utility, self._noise(tasks), outcome)

    def effects(self, tasks: Tasks) -> dict[str, Effect]:
        labels, matrix = main = self._main_effects(tasks)
        varies = np.flatnonzero(matrix.any(axis=1))
        first, second = (varies[side] for side in np.triu_indices(len(varies), 1))
        signs = slope_signs(tasks, self.negative, self.positive, self.by_label)

        def population(draws: Mapping[str, np.ndarray]) -> Moments:
            root = draws.get("correlation", 1.0)
            return moments(matrix, signs, draws["main_raw"], draws["spread"], root, np)

        def mean(draws: Mapping[str, np.ndarray]) -> Array:
            return population(draws).mean

        def sd(draws: Mapping[str, np.ndarray]) -> Array:
            return population(draws).sd

        def correlation(draws: Mapping[str, np.ndarray]) -> Array:
            return population(draws).correlation[..., first, second]

        effects = {"main": Effect("main_raw", labels, matrix, derive=mean if signs.any() else None)}
        if self.covariates:
            named, crossing = crossed(self._covariate_effects(tasks), shifted_effects(main, signs))

            def shifts(draws: Mapping[str, np.ndarray]) -> np.ndarray:
                scale = draws["covariate_scale"][..., None, None]
                coded = scaled_shifts(draws["covariate_raw"], scale, has_constant(tasks))
                return (coded.reshape(-1, crossing.shape[1]) @ crossing.T).reshape(*coded.shape[:2], -1)

            effects["covariate"] = Effect("covariate_raw", named, None, derive=shifts)
        effects["respondent_sd"] = Effect("spread", labels, None, derive=sd)
        if matrix.shape[1] > 1:
            pairs = [f"{labels[i]} ~ {labels[j]}" for i, j in zip(first, second, strict=True)]
            effects["respondent_correlation"] = Effect("correlation", pairs, None, derive=correlation)
        return effects | super().effects(tasks)

    def priors(self) -> list[str]:
        lines = [
            f"mean effects ~ Normal(0, {WEAK})",
            f"respondents ~ MultivariateNormal(mean, sd, correlation), sd ~ HalfNormal({SPREAD}), "
            "correlation ~ LKJ(2)",
        ]
        if self.covariates:
            lines.append(f"shifts by covariate ~ Normal(0, scale), scale ~ HalfNormal({SHIFT})")
            lines.append(f"shifts of an intercept or 'none' ~ Normal(0, {WEAK})")
        for sign, factors in (("−", self.negative), ("", self.positive)):
            lines += [f"{name}, per sd: {sign}exp(effect), whose priors are half as wide" for name in factors]
        return lines


@dataclass(frozen=True, eq=False, repr=False)
class Hierarchical(Builtin):
    """Hierarchical Bayes: respondents' main effects are multivariate normal, with a full covariance.

    It takes every kind of study that `Logit` does, and ratings. Values average over the population.
    `Fit.predict` serves new respondents and, with ``respondents="known"``, those who were fitted.
    Print it to see its priors.

    Parameters
    ----------
    covariates
        Columns, numeric or categorical, that shift the mean of a respondent's effects.
    negative, positive
        Numeric factors whose slopes have that sign for everybody, as a price's should. They are log-normal.
        The summary has their mean and standard deviation, and covariates shift their logarithm.
    by_label
        As in `Logit`.

    Examples
    --------
    >>> import bayespolicy as bp
    >>> bp.models.Hierarchical(["voter"])
    Hierarchical(covariates=('voter',))
    """

    covariates: Sequence[str] = ()
    negative: Sequence[str] = field(default=(), kw_only=True)
    positive: Sequence[str] = field(default=(), kw_only=True)
    by_label: str | Sequence[str] = field(default=(), kw_only=True)

    _program_class = HierarchicalProgram
