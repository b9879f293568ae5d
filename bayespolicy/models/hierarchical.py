"""`Hierarchical`: every respondent has main effects of their own."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

from bayespolicy._arrays import Array
from bayespolicy.data.tasks import Tasks, outcome_kind
from bayespolicy.models.builtin import WEAK, Builtin, checked_names
from bayespolicy.models.coding import crossed, has_constant, main_features
from bayespolicy.models.covariates import Standardised, array_module
from bayespolicy.models.protocol import Effect
from bayespolicy.models.respondents import (
    SHIFT,
    SPREAD,
    own_utility,
    sample_correlated,
    sample_shifts,
    scaled_shifts,
    sd_and_correlation,
)


class HierarchicalProgram(Standardised):
    """The program of `Hierarchical`."""

    method: ClassVar[str] = "hmc"

    def __call__(self, tasks: Tasks, outcome: Array | None = None) -> None:
        mains = main_features(tasks, array_module(tasks))
        width = mains.shape[-1]
        mean = numpyro.sample("main_raw", dist.Normal(0.0, self._shared_sd(width)).to_event(1))
        sites = ("spread", "correlation", "respondent_raw")
        effects = mean + sample_correlated(tasks, width, SPREAD, sites).departures
        paired = outcome_kind(tasks).is_pair  # then only the difference matters, at half the cost
        mains = mains[:, :1] - mains[:, 1:] if paired else mains
        utility = own_utility(tasks, mains, effects)
        if self.covariates:  # by task, since one may change between a respondent's tasks
            columns = self.covariate_columns(tasks, tasks.covariates, array_module(tasks))
            shifts = sample_shifts("covariate", (columns.shape[1], width), has_constant(tasks))
            utility += jnp.einsum("taw,tw->ta", mains, columns @ shifts)
        utility = utility * np.array([0.5, -0.5]) if paired else utility
        self._observe(tasks, utility, self._noise(tasks), outcome)

    def effects(self, tasks: Tasks) -> dict[str, Effect]:
        labels, matrix = main = self._main_effects(tasks)
        varies = np.flatnonzero(matrix.any(axis=1))
        first, second = (varies[side] for side in np.triu_indices(len(varies), 1))

        def population(draws: Mapping[str, np.ndarray]) -> tuple[Array, Array]:
            return sd_and_correlation(matrix, draws["spread"], draws.get("correlation", 1.0), np)

        def sd(draws: Mapping[str, np.ndarray]) -> Array:
            return population(draws)[0]

        def correlation(draws: Mapping[str, np.ndarray]) -> Array:
            return population(draws)[1][..., first, second]

        effects = {"main": Effect("main_raw", labels, matrix)}
        if self.covariates:
            named, crossing = crossed(self._covariate_effects(tasks), main)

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
        return lines


@dataclass(frozen=True, eq=False)
class Hierarchical(Builtin):
    """Hierarchical Bayes: respondents' main effects are multivariate normal, with a full covariance.

    It takes every kind of study that `Logit` does, and ratings. Values average over the population.
    `Fit.predict` serves new respondents and, with ``respondents="known"``, those who were fitted.
    Print it to see its priors.

    Parameters
    ----------
    covariates
        Columns, numeric or categorical, that shift the mean of a respondent's effects.

    Examples
    --------
    >>> import bayespolicy as bp
    >>> bp.models.Hierarchical(["voter"])
    Hierarchical(covariates=('voter',))
    """

    covariates: Sequence[str] = ()

    _program_class = HierarchicalProgram

    def __post_init__(self) -> None:
        object.__setattr__(self, "covariates", checked_names("covariates", self.covariates))
