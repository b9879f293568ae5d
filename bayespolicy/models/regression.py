"""`Logit` and `Linear`: regressions on main effects and pairwise interactions."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

from bayespolicy._arrays import Array
from bayespolicy._errors import InputError, listing, require_choice
from bayespolicy.data.conjoint import Conjoint, with_categories
from bayespolicy.data.tasks import Tasks, optional_arrays, outcome_kind, personal
from bayespolicy.models.builtin import WEAK, Builtin, BuiltinProgram, outcome_sd
from bayespolicy.models.coding import (
    Coding,
    checked_pairs,
    coding,
    has_constant,
    interaction_effects,
    main_effects,
    main_features,
    named_coding,
    other_pairs,
)
from bayespolicy.models.likelihood import outcome_site, predictor_of
from bayespolicy.models.protocol import Effect
from bayespolicy.models.stretch import prior_stretch

STAGE = "bayespolicy.stage"  # a covariate by which a game says that a task is a primary (1) or not (0)
FLAT = 1e4  # the prior sd that stands for no penalty; the Laplace fit takes it as infinite
SCALE = 0.5  # of the half-normal prior on each learned scale
# Under a learned scale, a constant's prior sd is this many times the effects'. Shrunk like one of dozens
# of small effects, it would bias every value by a standard error or two.
CONSTANT_SD = 10.0
UNSELECTED = "unselected"
PAIRED = ("interaction", UNSELECTED)  # the terms of interactions


class Term(NamedTuple):
    """A set of coefficients with one prior, in units of the model's `unit`.

    They are normal with standard deviation `sd`; or, if `learned`, a standard normal site times a
    scale that is half-normal with that standard deviation.
    """

    name: str
    shape: tuple[int, ...]
    sd: float
    learned: bool = False
    held: bool = False  # its prior is one that an earlier fit learned
    stretch: Any = 1.0  # of each coefficient's prior; it broadcasts to the shape

    @property
    def shrunk(self) -> bool:
        """Whether its prior came from the data, which then need not identify every coefficient."""
        return self.learned or self.held

    @property
    def size(self) -> int:
        """The number of coefficients."""
        return math.prod(self.shape)

    @property
    def stretches(self) -> np.ndarray:
        """``[coefficient]``."""
        return np.broadcast_to(self.stretch, self.shape).ravel()

    @property
    def site(self) -> str:
        """The name of its sample site."""
        return f"{self.name}_raw"

    @property
    def scale_site(self) -> str | None:
        """The name of its scale's site, if it has one."""
        return f"{self.name}_scale" if self.learned else None

    def sample(self, unit: float = 1.0, infer: dict[str, Any] | None = None) -> Array:
        """Sample its sites, and return the coefficients."""
        sd = self.sd * unit
        prior = dist.Normal(0.0, self.stretch * (1.0 if self.learned else sd)).expand(self.shape)
        raw: Array = numpyro.sample(self.site, prior.to_event(len(self.shape)), infer=infer)
        return raw * numpyro.sample(self.scale_site, dist.HalfNormal(sd)) if self.scale_site else raw


@dataclass(frozen=True, repr=False)
class Regression(BuiltinProgram):
    """A utility that is linear in its coefficients."""

    interactions: str | Sequence[tuple[str, str]] = "shrunk"
    groups: str | None = None
    stages: str | None = None
    split: float | None = None
    intervals: str = "unconditional"
    by_label: tuple[str, ...] = ()
    selected: tuple[tuple[str, str], ...] | None = None  # by the lasso
    # The outcome's size sets priors only, so compiled predictions do not depend on it.
    unit: float = field(default=1.0, compare=False)

    method: ClassVar[str] = "laplace"
    pairwise: ClassVar[bool] = True
    gaussian: ClassVar[bool] = False

    @property
    def staged(self) -> bool:
        return self.stages is not None

    @property
    def flat_prior(self) -> bool:
        return self._fixed_sd() == FLAT

    def __call__(self, tasks: Tasks, outcome: Array | None = None) -> None:
        coefficients = {term.name: term.sample(self.unit) for term in self.terms(tasks)}
        utility = self._utility(tasks, coefficients)
        noise = numpyro.sample("noise", dist.HalfNormal(self.noise_sd())) if self.gaussian else None
        if noise is None and "bilinear" not in coefficients:  # that term depends on the opponent
            numpyro.deterministic("utility", utility)
        outcome_site(tasks, predictor_of(tasks, utility), noise, outcome)

    def bind(self, data: Conjoint) -> tuple[Self, Conjoint]:
        if self.stages is not None:
            data.design.factor_index(self.stages)
            if not outcome_kind(data.tasks).is_pair or data.tasks.offers_none:
                raise InputError("`stages` needs choices between two profiles. Leave it out for this study.")
        if self.interactions == "lasso" and self.selected is None and self.is_overridden:
            raise InputError(
                f"The lasso cannot select pairs for {type(self.source).__name__}, which changes the program. "
                "Fit the built-in model first, and pass `fit.model.selected` as `interactions`."
            )
        # Until the lasso has run, it is checked as the model with no pairs.
        model = replace(self, selected=self.selected or ()) if self.interactions == "lasso" else self
        return model, data if self.groups is None else with_categories(data, self.groups)

    def regression_method(self, method: str) -> str | None:
        return method

    def first_stage(self) -> str | None:
        return "lasso" if self.interactions == "lasso" else None

    def coding(self, tasks: Tasks) -> Coding:
        """With the interactions of all its `pair_codings`, in turn."""
        codes = list(self.pair_codings(tasks).values())
        left, right = np.hstack([[code.left, code.right] for code in codes])
        return codes[0]._replace(left=left, right=right)

    def pair_codings(self, tasks: Tasks) -> dict[str, Coding]:
        """That of each term of interactions."""
        design = tasks.design
        pairs = self.interactions
        if pairs in ("shrunk", "full"):
            return {"interaction": coding(design, None, pairs == "full", self.by_label)}
        named: Any = {"none": (), "lasso": self.selected}[pairs] if isinstance(pairs, str) else pairs
        if named is None:
            raise InputError(
                "The lasso has selected no pairs yet. Fit it with `bp.fit`, and use `fit.model`."
            )
        others = {UNSELECTED: other_pairs(design, named, self.by_label)} if self.keeps_unselected else {}
        return {"interaction": named_coding(design, named, self.by_label), **others}

    @property
    def keeps_unselected(self) -> bool:
        """Whether the pairs that the lasso left out stay, shrunk, so that the intervals allow for them."""
        return self.interactions == "lasso" and self.intervals == "unconditional"

    def terms(self, tasks: Tasks) -> list[Term]:
        pairs = {name: len(code.left) for name, code in self.pair_codings(tasks).items()}
        stretch = prior_stretch(tasks, self.by_label)
        width = len(stretch)
        sd = self._fixed_sd()
        shrunk = self.interactions == "shrunk"
        n_groups = 0 if self.groups is None else len(tasks.categories[self.groups])
        n_stages = 0 if self.stages is None else 1 + n_groups
        main_sd = 2 * SCALE if self._shrinks_main() else sd
        terms = [
            Term("main", (width,), main_sd, self._shrinks_main(), stretch=stretch),
            Term("interaction", (pairs["interaction"],), SCALE if shrunk else sd, shrunk),
            Term(UNSELECTED, (pairs.get(UNSELECTED, 0),), SCALE, True),
            Term("group", (n_groups, width), 2 * SCALE, True, stretch=stretch),
            Term("stage", (n_stages, width), SCALE, True, stretch=stretch),
        ]
        return [term for term in terms if term.size]

    def _fixed_sd(self) -> float:
        return FLAT if self.gaussian or self.interactions in ("full", "lasso") else WEAK

    def _shrinks_main(self) -> bool:
        return False

    def noise_sd(self) -> float:
        return WEAK * self.unit

    def _modifiers(self, tasks: Tasks, xp: Any) -> dict[str, Array]:
        """``[task, row]``: how much of each row of the group and stage terms a task's main effects get."""
        modifiers = {}
        rows = xp.ones((tasks.size, 1))
        if self.groups is not None:
            group = personal(tasks.covariates, self.groups)
            member = group[:, None] == np.arange(len(tasks.categories[self.groups]))
            modifiers["group"] = member * rows
            rows = xp.concatenate([rows, member], axis=1)
        if self.stages is not None:
            factor = tasks.design.factor_index(self.stages)
            shared = tasks.levels[..., factor]
            primary = shared[:, 0] == shared[:, 1]
            if optional_arrays(tasks).shown is not None:
                # A task that hides the factor lies midway between the stages.
                primary = xp.where(tasks.shown[:, factor], primary, 0.5)
            primary = tasks.covariates.get(STAGE, primary)
            modifiers["stage"] = (primary - 0.5)[:, None] * rows
        return modifiers

    def loadings(self, term: str, count: int, tasks: Tasks) -> np.ndarray:
        """``[row, row of coefficients, feature]``: how a term of `count` rows gives each its main effects."""
        factor = coding(tasks.design, by_label=self.by_label).factor
        loadings = np.eye(count)[..., None].repeat(len(factor) + has_constant(tasks), axis=-1)
        if term == "stage" and self.stages is not None:  # a primary never shows that factor's effects
            loadings[..., factor == tasks.design.factor_index(self.stages)] = 0
        if has_constant(tasks) and (term != "main" or self._shrinks_main()):
            # Groups' constants sum to zero, or so wide a prior would leave the shared one undetermined.
            loadings[..., -1] = CONSTANT_SD * (np.eye(count) - (term == "group") / count)
        return loadings

    def features(self, tasks: Tasks, interactions: bool = True) -> np.ndarray:
        """``[task, alternative, coefficient]``, for the terms in order: the utility's design matrix."""
        code = self.coding(tasks)
        mains = main_features(tasks, np, self.by_label)
        parts = [mains * self.loadings("main", 1, tasks)[0]]
        if interactions:
            parts.append(mains.take(code.left, -1, mode="clip") * mains.take(code.right, -1, mode="clip"))
        for name, rows in self._modifiers(tasks, np).items():
            shares = np.tensordot(rows, self.loadings(name, rows.shape[1], tasks), 1)
            parts.append((shares[:, None] * mains[:, :, None, :]).reshape(*mains.shape[:2], -1))
        return np.concatenate(parts, axis=-1)

    def _utility(self, tasks: Tasks, coefficients: dict[str, Array]) -> Array:
        mains = main_features(tasks, jnp, self.by_label)
        utility = mains @ (coefficients["main"] * self.loadings("main", 1, tasks)[0, 0])
        if paired := [coefficients[name] for name in PAIRED if name in coefficients]:
            utility += self.coding(tasks).interaction_utility(mains, jnp.concatenate(paired), jnp)
        for name, rows in self._modifiers(tasks, jnp).items():
            loadings = self.loadings(name, rows.shape[1], tasks)
            # Only a constant mixes the rows, and it is the last feature.
            shifts = jnp.asarray(coefficients[name] * np.einsum("rrf->rf", loadings))
            shifts = shifts.at[:, -1].set(loadings[..., -1] @ coefficients[name][:, -1])
            utility += jnp.sum((mains @ shifts.T) * rows[:, None, :], axis=-1)
        return utility

    def effects(self, tasks: Tasks) -> dict[str, Effect]:
        labels, matrix = main_effects(tasks, self.by_label)
        groups = () if self.groups is None else tasks.categories[self.groups]
        rows = {"group": groups, "stage": ["primary − general", *(f"primary − general, {g}" for g in groups)]}
        effects = {}
        for term in self.terms(tasks):
            shown: tuple[list[str], Any]
            if term.name in PAIRED:
                shown = interaction_effects(tasks.design, self.pair_codings(tasks)[term.name])
            elif term.name == "main":
                shown = (labels, matrix * self.loadings("main", 1, tasks)[0])
            else:
                named = [f"{row} | {label}" for row in rows[term.name] for label in labels]
                loadings = self.loadings(term.name, term.shape[0], tasks)
                shown = (named, np.einsum("lf,rsf->rlsf", matrix, loadings).reshape(len(named), -1))
            effects[term.name] = Effect(term.site, *shown, term.scale_site)
        return effects

    def priors(self) -> list[str]:
        fixed = "flat" if self.flat_prior else f"Normal(0, {WEAK})"
        wide = f"Normal(0, scale), scale ~ HalfNormal({2 * SCALE})"
        narrow = f"Normal(0, scale), scale ~ HalfNormal({SCALE})"
        priors = {"main effects": wide if self._shrinks_main() else fixed}
        if self.interactions != "none":
            priors["interactions"] = narrow if self.interactions == "shrunk" else fixed
        if self.keeps_unselected:
            priors["unselected interactions, which are 0 in the estimate,"] = narrow
        if self.groups:
            priors[f"departures by {self.groups}"] = wide
        if self.stages:
            priors["departures by stage"] = narrow
        lines = [f"{name} ~ {prior}" for name, prior in priors.items()]
        if self._shrinks_main() or self.groups:
            lines.append(f"an intercept or 'none' takes {CONSTANT_SD:g} times its learned scale")
        if self.selected is not None:
            lines.append(f"selected pairs: {listing((' × '.join(pair) for pair in self.selected), 1000)}")
        return lines


class LogitRegression(Regression):
    """The program of `Logit`."""

    def _shrinks_main(self) -> bool:
        """Dozens of small effects in noisy choices: unshrunk, their noise inflates an optimised value."""
        return self.interactions == "shrunk"

    def bind(self, data: Conjoint) -> tuple[Self, Conjoint]:
        if not outcome_kind(data.tasks).is_choice:
            raise InputError("`Logit` needs choices, but the outcome is a rating. Use `models.Linear()`.")
        return super().bind(data)


class LinearRegression(Regression):
    """The program of `Linear`."""

    gaussian: ClassVar[bool] = True

    def bind(self, data: Conjoint) -> tuple[Self, Conjoint]:
        if not outcome_kind(data.tasks).is_scalar:
            raise InputError(
                f"`Linear` takes ratings or pairs, but tasks have {data.n_alternatives} alternatives. "
                "Use `models.Logit()`."
            )
        model, data = super().bind(data)
        return replace(model, unit=outcome_sd(data)), data


@dataclass(frozen=True, eq=False, repr=False)
class _RegressionSettings(Builtin):
    interactions: str | Sequence[tuple[str, str]] = "shrunk"
    groups: str | None = field(default=None, kw_only=True)
    stages: str | None = field(default=None, kw_only=True)
    split: float | None = field(default=None, kw_only=True)
    intervals: str = field(default="unconditional", kw_only=True)
    by_label: str | Sequence[str] = field(default=(), kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        if isinstance(self.interactions, str):
            require_choice("interactions", self.interactions, ("shrunk", "none", "full", "lasso"))
        else:
            rule = "`interactions` must be 'shrunk', 'none', 'full', 'lasso', or"
            object.__setattr__(self, "interactions", checked_pairs(self.interactions, rule))
        for name in ("groups", "stages"):
            if not isinstance(getattr(self, name), str | None):
                raise InputError(f"`{name}` must be one column's name, not {getattr(self, name)!r}.")

        require_choice("intervals", self.intervals, ("unconditional", "conditional"))
        if self.intervals == "conditional" and self.interactions != "lasso":
            raise InputError("intervals='conditional' is for interactions='lasso'. Leave it out.")
        if self.split is not None:
            if self.interactions != "lasso" or not isinstance(self.split, float) or not 0 < self.split < 1:
                raise InputError(
                    "`split` is the share of respondents on whom interactions='lasso' selects its pairs, "
                    f"such as 0.5. It cannot be {self.split!r} with interactions={self.interactions!r}."
                )
            object.__setattr__(self, "split", float(self.split))

    @property
    def selected(self) -> tuple[tuple[str, str], ...] | None:
        """The pairs of factors that the lasso selected, on ``fit.model``; otherwise None."""
        return getattr(self._bound, "selected", None)

    def _arguments(self) -> list[str]:
        pairs = self.interactions
        return [repr(pairs if isinstance(pairs, str) else list(pairs)), *super()._arguments()[1:]]


class Logit(_RegressionSettings):
    """The conditional logit, with sum-to-zero main effects and pairwise interactions.

    It takes choices among any number of alternatives, with or without "none", rankings, ties, and
    yes-or-no answers about single profiles. A factor that a task hides counts as the mean of its levels.
    Print it to see its priors.

    Parameters
    ----------
    interactions
        ``"shrunk"``: all pairs of factors. They, and the main effects, are each shrunk by a learned scale.
        ``"none"``: main effects only. ``"full"``: all pairs, and no penalty on anything.
        ``"lasso"``: pairs selected by the group lasso, then refitted without a penalty.
        Or a list of factor pairs, which like the main effects then get a weak prior.
    groups
        A covariate. Each of its groups departs from the main effects, with partial pooling.
    stages
        The factor that makes a task a primary when both profiles share it. Main effects then differ
        between primaries and general elections, with partial pooling. A task that hides the factor
        gets the mean of the two.
    split
        With ``"lasso"``: the share of respondents on whom pairs are selected. The others then estimate
        the effects.
    intervals
        With ``"lasso"``: ``"unconditional"`` ones allow for the pairs that were left out.
        ``"conditional"`` ones take the selection as right, and are too narrow if those pairs interact at all.
    by_label
        In a labelled study, the factors whose slope or effects each label has to itself, with no pooling.

    Examples
    --------
    >>> import bayespolicy as bp
    >>> bp.models.Logit([("party", "experience")], groups="voter")
    Logit([('party', 'experience')], groups='voter')
    """

    _program_class = LogitRegression


class Linear(_RegressionSettings):
    """The Gaussian model for ratings, and the linear probability model for paired choices.

    It takes the parameters of `Logit`. Its main effects are unpenalised, and `fit` multiplies its other
    priors by the standard deviation of the outcome.

    Examples
    --------
    >>> import bayespolicy as bp
    >>> bp.models.Linear("full")
    Linear('full')
    """

    _program_class = LinearRegression
