"""`Transformer`: a Bayesian network beside a shrunk pairwise regression."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

from bayespolicy._arrays import Array
from bayespolicy._errors import require_count
from bayespolicy.data import limits
from bayespolicy.data.conjoint import Conjoint
from bayespolicy.data.tasks import Tasks, optional_arrays, outcome_kind
from bayespolicy.models.builtin import WEAK, Builtin, checked_names, outcome_sd
from bayespolicy.models.coding import Labelled, coded_sizes, crossed, main_effects, numeric_columns
from bayespolicy.models.covariates import WithCovariates
from bayespolicy.models.encoder import RANK, Shape, encode, n_weights
from bayespolicy.models.protocol import Effect
from bayespolicy.models.regression import SCALE, Regression, Term
from bayespolicy.models.three_way import n_three_way, three_way_features


@dataclass(frozen=True, repr=False)
class TransformerProgram(WithCovariates):
    """The program of `Transformer`."""

    width: int = 16
    depth: int = 2
    unit: float = field(default=1.0, compare=False)  # sets priors only
    # `fit` adds this term. It shows in a program's sites, so compiled code is never shared by mistake.
    three_way: bool = field(default=False, compare=False)

    method: ClassVar[str] = "svi"

    def __call__(self, tasks: Tasks, outcome: Array | None = None) -> None:
        prior = dist.Normal(0.0, 1.0).expand([n_weights(self.shape(tasks))]).to_event(1)
        weights = numpyro.sample("encoder", prior)
        self.last_layer(tasks, lambda tasks: self.network(weights, tasks))(tasks, outcome)

    def bind(self, data: Conjoint) -> tuple[Self, Conjoint]:
        model, data = super().bind(data)
        return replace(model, unit=outcome_sd(data) if model.is_rated(data.tasks) else 1.0), data

    def regression_method(self, method: str) -> str | None:
        return "laplace" if method == "svi" else None

    def first_stage(self) -> str | None:
        return "encoder"

    def shape(self, tasks: Tasks) -> Shape:
        design = tasks.design
        return Shape(
            tuple(1 if name in design.numeric else len(labels) for name, labels in design.levels.items()),
            self._covariate_effects(tasks).matrix.shape[1],
            self.width,
            self.depth,
            tuple(map(design.factor_index, design.numeric)),
        )

    def network_terms(self, tasks: Tasks) -> list[Term]:
        head = Term("head", (self.width,), SCALE, True)
        paired = outcome_kind(tasks).is_pair and not tasks.offers_none
        return [head, Term("bilinear", (RANK * (RANK - 1) // 2,), SCALE, True)] if paired else [head]

    def network(self, weights: Array, tasks: Tasks) -> Array:
        """``[task, alternative, coefficient]``: what the head and the bilinear term multiply."""
        covariates: Array = jnp.zeros((tasks.size, 0))
        if self.covariates:
            covariates = self.covariate_columns(tasks, tasks.covariates, jnp)
        values = numeric_columns(tasks, jnp)
        state, projected = encode(
            self.shape(tasks), weights, tasks.levels, values, optional_arrays(tasks).shown, covariates
        )
        if len(self.network_terms(tasks)) == 1:
            return state * ~tasks.is_none[..., None]
        # Each side gets half of a'(M − M')b, whose free entries are those above the diagonal.
        rows, columns = np.triu_indices(RANK, 1)
        a, b = projected[:, 0], projected[:, 1]
        wedge = a[:, rows] * b[:, columns] - a[:, columns] * b[:, rows]
        return jnp.concatenate([state, jnp.stack([wedge, -wedge], axis=1) / 2], axis=-1)

    def last_layer(self, tasks: Tasks, network: Callable[[Tasks], Array] | None) -> "LastLayer":
        """The regression that a fixed encoder leaves; without a network, the pairwise path alone."""
        return LastLayer(owner=self, network=network, gaussian=self.is_rated(tasks), unit=self.unit)

    def effects(self, tasks: Tasks) -> dict[str, Effect]:
        effects = Regression().effects(tasks)
        if self.covariates:
            labels, matrix = main_effects(tasks)
            matrix = matrix * Regression().loadings("covariate", 1, tasks)[0]
            shown = crossed(self._covariate_effects(tasks), Labelled(labels, matrix))
            effects["covariate"] = Effect("covariate_raw", *shown, "covariate_scale")
        for term in self.network_terms(tasks):
            labels = [str(i) for i in range(term.size)]
            effects[term.name] = Effect(term.site, labels, np.eye(term.size), term.scale_site)
        return effects

    def priors(self) -> list[str]:
        return [
            f"main effects ~ Normal(0, {WEAK}), or flat for ratings",
            "interactions ~ as in Logit('shrunk')",
            "encoder weights ~ Normal(0, 1 / sqrt(inputs)); fit holds them at one point",
            f"head, bilinear term, shifts by covariate ~ Normal(0, scale), each scale ~ HalfNormal({SCALE})",
            *[f"three-way terms, all together ~ Normal(0, scale), scale ~ HalfNormal({SCALE})"]
            * self.three_way,
        ]


@dataclass(frozen=True, repr=False, kw_only=True)
class LastLayer(Regression):
    """All of a Transformer in which utility is linear."""

    owner: TransformerProgram
    network: Callable[[Tasks], Array] | None
    gaussian: bool  # type: ignore[misc]
    three_way_scale: float | None = None  # if it is held, and not learned with the rest

    def terms(self, tasks: Tasks) -> list[Term]:
        terms = super().terms(tasks)
        if self.owner.covariates:
            shape = (self.owner.shape(tasks).covariates, terms[0].size)
            terms.append(Term("covariate", shape, SCALE, True, stretch=terms[0].stretch))
        if self.owner.three_way:
            size = (n_three_way(coded_sizes(tasks.design)),)
            held = Term("three_way", size, 1 / self.unit, held=True)  # standard normal, like a learned one
            terms.append(held if self.three_way_scale else Term("three_way", size, SCALE, True))
        return terms if self.network is None else terms + self.owner.network_terms(tasks)

    def _modifiers(self, tasks: Tasks, xp: Any) -> dict[str, Array]:
        if not self.owner.covariates:
            return {}
        return {"covariate": self.owner.covariate_columns(tasks, tasks.covariates, xp)}

    def features(self, tasks: Tasks, interactions: bool = True) -> np.ndarray:
        parts: list[Array] = [super().features(tasks, interactions)]
        if self.owner.three_way:
            parts.append((self.three_way_scale or 1.0) * three_way_features(tasks, np))
        if self.network is not None:
            parts.append(self.network(tasks))
        return np.concatenate(parts, axis=-1)

    def _utility(self, tasks: Tasks, coefficients: dict[str, Array]) -> Array:
        utility = super()._utility(tasks, coefficients)
        if self.owner.three_way:
            three_way = (self.three_way_scale or 1.0) * coefficients["three_way"]
            utility += three_way_features(tasks, jnp) @ three_way
        if self.network is None:
            return utility
        last = jnp.concatenate([coefficients[term.name] for term in self.owner.network_terms(tasks)])
        return utility + self.network(tasks) @ last


@dataclass(frozen=True, eq=False)
class Transformer(Builtin):
    """A Transformer over a profile's levels, added to main effects and the shrunk pairs of `Logit`.

    One encoder, with RMS norm before each layer, represents every profile. A linear head turns that into
    utility, and in pairs an antisymmetric bilinear term lets it depend on the opponent. It takes every kind
    of study that `Logit` does, and ratings.

    `fit` trains the encoder by minibatch SVI with a point-mass guide and early stopping, and then holds
    it fixed. Draws and intervals come from a full-covariance Gaussian over everything else. To carry the
    doubt about which patterns the encoder should have found, `fit` adds shrunk three-way interactions.

    Parameters
    ----------
    width
        The size of a level's embedding.
    depth
        The number of attention blocks.
    covariates
        Columns, numeric or categorical, that shift the main effects and enter the encoder's last layer.

    Examples
    --------
    >>> import bayespolicy as bp
    >>> bp.models.Transformer(width=64, depth=8)
    Transformer(width=64, depth=8, covariates=())
    """

    width: int = 16
    depth: int = 2
    covariates: Sequence[str] = ()

    _program_class = TransformerProgram

    def __post_init__(self) -> None:
        object.__setattr__(self, "covariates", checked_names("covariates", self.covariates))
        for name, least, most in (("width", 2, 512), ("depth", 1, 32)):
            object.__setattr__(self, name, require_count(name, getattr(self, name), least))
            limits.enforce(f"The Transformer's {name}", getattr(self, name), most, "Use a smaller one.")
