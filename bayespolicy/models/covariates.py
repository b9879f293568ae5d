"""What `Hierarchical`, `Mixture` and `Transformer` share: covariates, and any kind of outcome."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import scipy.linalg

from bayespolicy._arrays import Array
from bayespolicy._errors import InputError, listing
from bayespolicy.data import limits
from bayespolicy.data.conjoint import Conjoint
from bayespolicy.data.tasks import Tasks, outcome_kind, personal
from bayespolicy.models.builtin import WEAK, BuiltinProgram, outcome_sd
from bayespolicy.models.coding import Labelled, has_constant, main_effects
from bayespolicy.models.likelihood import outcome_site, predictor_of
from bayespolicy.models.protocol import Effect


@dataclass(frozen=True, repr=False)
class WithCovariates(BuiltinProgram):
    """A model of choices or ratings that reads numeric and categorical covariates."""

    covariates: Sequence[str] = ()
    standard: tuple[tuple[str, float, float], ...] = ()  # mean, sd
    binary: bool = False  # single profiles, answered yes or no

    def bind(self, data: Conjoint) -> tuple[Self, Conjoint]:
        if max(data.design.sizes) == 1 and not has_constant(data.tasks):
            raise InputError(
                "Every factor has one level, so there is nothing to fit. Add a factor that varies."
            )
        standard = []
        for name in self.covariates:
            labels = data.groups(name)[0]
            if len(labels) < 2:
                raise InputError(f"The covariate {name!r} is {listing(labels)} for everybody. Leave it out.")
            if name in data.tasks.categories:
                remedy = "Group its values, or leave it out."
                limits.enforce(f"Categories of {name!r}", len(labels), limits.LEVELS, remedy)
            else:  # missing values are refused when the program is inspected
                values = data.tasks.covariates[name]
                standard.append((name, float(np.nanmean(values)), float(np.nanstd(values)) or 1.0))
        binary = outcome_kind(data.tasks).is_choice and not outcome_kind(data.tasks).compares
        return replace(self, standard=tuple(standard), binary=binary), data

    def is_rated(self, tasks: Tasks) -> bool:
        """Until it is bound to a study, as under NumPyro's samplers, it takes single profiles as rated."""
        return not outcome_kind(tasks).compares and not self.binary

    def covariate_columns(self, tasks: Tasks, values: Mapping[str, Array], xp: Any) -> Array:
        standard = {name: (mean, sd) for name, mean, sd in self.standard}
        return covariate_columns(tasks, self.covariates, values, standard, xp)

    def _covariate_effects(self, tasks: Tasks) -> Labelled:
        return covariate_effects(tasks, self.covariates, "sd")


@dataclass(frozen=True, repr=False)
class Standardised(WithCovariates):
    """A model whose sites are in standard deviations of a rating, so that one start suits any scale."""

    unit: float = 1.0
    reach: float = 1.0  # the ratings' root mean square, in units
    by_label: tuple[str, ...] = ()

    def bind(self, data: Conjoint) -> tuple[Self, Conjoint]:
        model, data = super().bind(data)
        if not model.is_rated(data.tasks):
            return replace(model, unit=1.0, reach=1.0), data
        unit = outcome_sd(data)
        return replace(model, unit=unit, reach=float(np.hypot(np.mean(data.outcome) / unit, 1))), data

    def _shared_sd(self, width: int) -> np.ndarray:
        """The prior sd of each main effect. The last is a rating's intercept, if there is one."""
        return WEAK * np.append(np.ones(width - 1), self.reach)

    def _noise(self, tasks: Tasks) -> Array | None:
        return numpyro.sample("noise_raw", dist.HalfNormal(WEAK)) if self.is_rated(tasks) else None

    def _in_units(self, noise: Array | None) -> Array | None:
        return None if noise is None else self.unit * noise

    def _observe(self, tasks: Tasks, utility: Array, noise: Array | None, outcome: Array | None) -> None:
        numpyro.deterministic("utility", self.unit * utility)
        outcome_site(tasks, self.unit * predictor_of(tasks, utility), self._in_units(noise), outcome)

    def _main_effects(self, tasks: Tasks) -> Labelled:
        labels, matrix = main_effects(tasks, self.by_label)
        return Labelled(labels, self.unit * matrix)

    def effects(self, tasks: Tasks) -> dict[str, Effect]:
        noise = Effect("noise_raw", [""], np.full((1, 1), self.unit))
        return {"noise": noise} if self.is_rated(tasks) else {}


def covariate_columns(
    tasks: Tasks,
    names: Sequence[str],
    values: Mapping[str, Array],
    standard: Mapping[str, tuple[float, float]],
    xp: Any,
) -> Array:
    """``[row, column]``: sum-to-zero contrasts of categories, and numbers less a mean and over an sd.

    The rows are those of `values`: tasks, or respondents. There is at least one name.
    """
    columns = []
    for name in names:
        own = personal(values, name)
        if name in tasks.categories:
            columns.append(xp.asarray(scipy.linalg.helmert(len(tasks.categories[name])).T)[own])
        else:
            mean, sd = standard.get(name, (0.0, 1.0))
            columns.append(((own - mean) / sd)[:, None])
    return xp.concatenate(columns, axis=1)


def covariate_effects(tasks: Tasks, names: Sequence[str], unit: str) -> Labelled:
    """Each category's or number's effect, from the coefficients of `covariate_columns`."""
    labels = []
    blocks = [np.zeros((0, 0))]
    for name in names:
        known = tasks.categories.get(name)
        labels += [f"{name}: {label}" for label in known] if known else [f"{name} (per {unit})"]
        blocks.append(scipy.linalg.helmert(len(known)).T if known else np.ones((1, 1)))
    return Labelled(labels, scipy.linalg.block_diag(*blocks))


def array_module(tasks: Tasks) -> Any:
    """NumPy for a study's own tasks, so that work on them is not repeated at every gradient; else JAX."""
    return np if all(isinstance(values, np.ndarray) for values in jax.tree.leaves(tasks)) else jnp
