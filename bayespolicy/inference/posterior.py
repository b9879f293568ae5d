"""What every fitting method returns."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from bayespolicy._arrays import Array, evenly_spaced, finite_rows
from bayespolicy._errors import InputError, WarningRecord
from bayespolicy.models.protocol import Effect

CLUSTERED = ("cluster", "cluster, leverage-corrected")  # the names of such covariances


class Information(NamedTuple):
    """The log posterior at its mode, split into the likelihood's part and the prior's."""

    likelihood: np.ndarray  # H, the negative Hessian
    prior: np.ndarray  # Λ, the same of the prior: a matrix, or its diagonal
    score: np.ndarray  # the likelihood's gradient, which the prior's cancels at the mode
    bias: np.ndarray = np.zeros(())  # the estimate less the mode, whose square the covariance includes


class Gaussian(NamedTuple):
    """A point estimate and its covariance, for the Delta method."""

    estimate: Mapping[str, np.ndarray]  # every site, on its own (constrained) scale
    sites: tuple[str, ...]  # those that `covariance` covers, each flattened, in this order
    covariance: np.ndarray
    name: str  # which covariance it is: "model", or one of `CLUSTERED`
    information: Information | None = None  # over the same entries


class Sampling(NamedTuple):
    """How many draws to make, and how."""

    chains: int
    draws: int  # of each chain
    warmup: int | None
    seed: int
    progress: bool


@dataclass(frozen=True)
class Labels:
    """A user's names for the axes of sites, and labels along them, as in ArviZ."""

    dims: Mapping[str, tuple[str | None, ...]] = field(default_factory=dict)
    coords: Mapping[str, tuple[Any, ...]] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Posterior:
    """Draws, and whatever else a method has to say."""

    draws: Mapping[str, np.ndarray]  # [chain, draw, ...]
    gaussian: Gaussian | None = None  # without one, the Delta method uses the draws' predictions
    fixed: Mapping[str, np.ndarray] = field(default_factory=dict)  # sites that are the same in all draws
    stats: Mapping[str, np.ndarray] = field(default_factory=dict)  # [chain, draw], under ArviZ's names
    warnings: tuple[WarningRecord, ...] = ()
    markov: bool = False  # the draws are Markov chains, whose convergence is checked
    labels: Labels = field(default_factory=Labels)
    unscaled: Mapping[str, np.ndarray] = field(default_factory=dict)  # what rescaling replaced, by site
    design_effect: float | None = None  # if that is why the draws were rescaled, and nobody asked for it
    reason: str | None = None  # why this method, if `method="auto"` had to choose

    @property
    def shape(self) -> tuple[int, int]:
        """The number of chains, and of draws in each."""
        chains, draws = next(iter(self.draws.values())).shape[:2]
        return chains, draws

    @property
    def size(self) -> int:
        """The number of draws, all chains together."""
        return self.shape[0] * self.shape[1]

    def flat(self) -> dict[str, np.ndarray]:
        """The draws with their chains end to end."""
        return {name: values.reshape(self.size, *values.shape[2:]) for name, values in self.draws.items()}

    def rescaled_to(self, draws: Mapping[str, np.ndarray]) -> "Posterior":
        """The posterior with rescaled draws. It keeps the model's own, which log likelihoods need."""
        moved = {name: x for name, x in self.draws.items() if not np.allclose(x, draws[name], 1e-12, 1e-14)}
        return replace(self, draws=draws, unscaled=moved)

    def before_rescaling(self) -> "Posterior":
        """The model's own posterior."""
        return replace(self, draws={**self.draws, **self.unscaled}, unscaled={}, design_effect=None)

    def thinned(self, most: int) -> "Posterior":
        """Some evenly spaced draws, as one chain."""
        draws = {name: values[evenly_spaced(self.size, most)][None] for name, values in self.flat().items()}
        return replace(self, draws=draws, stats={}, unscaled={}, markov=False)

    def of_effect(self, effect: Effect) -> np.ndarray:
        """``[chain, draw, label]``."""
        if effect.derive is not None:
            return np.asarray(effect.derive(self.draws))
        values = (effect.matrix @ self.draws[effect.site].reshape(self.size, -1).T).T
        values = values.reshape(*self.shape, -1)
        return values * self.draws[effect.scale][..., None] if effect.scale else values


def usable_draws(draws: Mapping[str, Array]) -> np.ndarray:
    """Which of some ``[draw, ...]`` draws are finite in every site. At least one must be."""
    rows = np.flatnonzero(finite_rows(dict(draws)))
    if not len(rows):
        raise InputError("Every draw holds NaN or infinity. Check the sampler that made them.")
    return rows
