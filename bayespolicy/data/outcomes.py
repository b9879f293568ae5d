"""The kinds of outcome. Each owns the form of its answers, and their likelihood, simulation and value.

A task's *predictor* is what its distribution depends on: one profile's utility, the difference between two,
or the centred utilities of several. A program's site "outcome" is the distribution of a *plain* answer: a
rating, or one winner. Values are about those. An answer that says more, as a tie or a best and a worst do,
is *composite*, and its kind works out its likelihood from that site, so that any program can fit it.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import expit, log_expit, xlogy

from bayespolicy._arrays import Array
from bayespolicy._errors import InputError
from bayespolicy.data import rankings
from bayespolicy.data.choices import (
    UNAVAILABLE,
    LikelihoodTerms,
    LogitChoice,
    choice_derivatives,
    choice_log_likelihood,
)
from bayespolicy.data.log import counted

TIE = 0.5  # the answer to a pair that neither side wins
PAIR = 2  # alternatives
_RUNNER_UP = 2  # the answer for a forced choice that was then declined
_MOST_POINTS = 100  # of a simulated allocation

_BY_NAME: dict[str, type["OutcomeKind"]] = {}


class Shown(NamedTuple):
    """Tasks as their respondents saw them, where a study may hold several for each."""

    rows: np.ndarray  # [task]: where each starts among the study's tasks
    answers: np.ndarray  # [task, alternative]: as a table has them
    outcomes: np.ndarray  # [task, alternative]: what marginal means and AMCEs average
    available: np.ndarray  # [task, alternative]


@dataclass(frozen=True)
class OutcomeKind:
    """The base of all kinds. Its methods are those of a task with one profile, and of a logistic link."""

    alternatives: int = 1  # "none" included

    name: ClassVar[str]  # in saved files
    noun: ClassVar[str] = ""  # for one answer, unless it is a plain choice or a rating
    value_name: ClassVar[str]  # what a policy's value measures
    measure: ClassVar[str] = "chance of being chosen"  # of a profile: what effects from the data are about
    dtype: ClassVar[type] = float  # of simulated answers
    is_choice: ClassVar[bool] = True  # a logit model applies
    compares: ClassVar[bool] = False  # a task has several alternatives
    is_scalar: ClassVar[bool] = True  # a task's predictor is one number
    is_ranking: ClassVar[bool] = False  # a task is one of a series of choices from what is left
    is_shared_out: ClassVar[bool] = False  # the alternatives get shares, and none need win
    goes_on_after_none: ClassVar[bool] = False  # a later choice is made only if "none" came first
    needs_utility: ClassVar[bool] = False  # the likelihood reads a program's logits as utilities
    even: ClassVar[float] = 0.0  # a linear model's mean when all utilities are 0

    def __init_subclass__(cls) -> None:
        if "name" in vars(cls):
            _BY_NAME[cls.name] = cls

    @property
    def is_pair(self) -> bool:
        """Whether the answer says which of two alternatives won."""
        return self.compares and self.is_scalar

    # The form of the answers.

    def describe(self, count: int, sizes: str, n_tasks: int) -> str:
        """In words: `count` tasks of `sizes` alternatives, which the study holds as `n_tasks`."""
        if not self.compares:
            return counted(count, "rating")
        return f"{counted(count, self.noun or 'choice')} among {sizes} alternatives"

    def accepts(self, answers: np.ndarray) -> bool:
        """Whether some answers can be of this kind."""
        return True

    def per_profile(self, answers: np.ndarray) -> np.ndarray:
        """``[task, alternative]``: 1 for the chosen profile and 0 for the others, or the rating."""
        return answers[:, None].astype(float)

    def from_profiles(self, values: np.ndarray) -> np.ndarray:
        """The answers that a table's ``[task, alternative]`` outcomes give."""
        return values[:, 0].copy()

    def as_shown(self, answers: np.ndarray, available: np.ndarray, identity: Sequence[Array]) -> Shown:
        """Tasks that are parts of one are neighbours, and agree in every array of `identity`."""
        outcomes = self.per_profile(answers)
        return Shown(np.arange(len(answers)), outcomes, outcomes, available)

    def tabled(self, shown: Shown, is_none: Array) -> tuple[Shown, dict[str, np.ndarray]]:
        """The tasks as a reader takes them, and a ``[task]`` column for each further argument it needs."""
        return shown, {}

    def ties(self, answers: np.ndarray) -> np.ndarray:
        """``[task]``: whether nobody won."""
        return np.zeros(len(answers), dtype=bool)

    # The value.

    def predictor(self, utility: Array) -> Array:
        """From ``[..., alternative]`` utilities: ``[...]`` if `is_scalar`, else ``[..., alternative]``."""
        return utility[..., 0]

    def probability(self, predictor: Array) -> Array:
        """The logit's mean outcome, or each alternative's share."""
        return jax.nn.sigmoid(predictor)

    # The likelihood.

    def link(self, answers: np.ndarray, family: str, categories: int) -> str:
        """The scale on which a program predicts, "logit" or "identity". Refuses one that does not suit.

        Its site "outcome" has a distribution of some `family`, with `categories` if it is a Categorical.
        """
        outside = np.setdiff1d(answers, np.arange(categories))
        if categories and len(outside):
            raise InputError(
                f"The site 'outcome' takes the whole numbers from 0 to {categories - 1}, but the "
                f"ratings include {outside[0]:g}. Give it a category for every rating, counting from 0."
            )
        return "logit" if family == "Bernoulli" else "identity"

    def is_composite(self, answers: Array) -> bool:
        """Whether some answers are composite. They may be traced, so only their shape and type decide."""
        return False

    def plain(self, answers: Array) -> Array:
        """What a program observes in place of composite answers."""
        raise NotImplementedError

    def log_likelihood(self, site: Any, answers: Array) -> Array:
        """``[task]``: that of composite answers, given the NumPyro distribution of plain ones."""
        raise NotImplementedError

    def derivatives(self, predictor: np.ndarray, answers: np.ndarray, available: Array) -> LikelihoodTerms:
        """The logit's, in NumPy. A scalar predictor has a last axis of length 1."""
        won = answers[:, None]
        first, second = expit(predictor), expit(-predictor)
        value = won * log_expit(predictor) + (1 - won) * log_expit(-predictor)
        residual = won * second - (1 - won) * first
        return LikelihoodTerms(value[..., 0], residual[..., None], (first * second)[..., None])

    def log_score(self, mean: np.ndarray, log_density: np.ndarray, answers: np.ndarray) -> np.ndarray:
        """``[task]``: what the log loss averages, from the posterior predictive mean and log density."""
        return log_density

    # The simulation.

    def simulated(self, plain: Array, site: Any, key: jax.Array, is_none: Array) -> Array:
        """Whole answers, given a draw of plain ones from their NumPyro distribution."""
        return plain

    def for_simulation(self, alternatives: int) -> "OutcomeKind":
        """The kind of a study that is simulated from a fit of this one."""
        return kind_of(alternatives)


class Rating(OutcomeKind):
    """A number given to one profile."""

    name = "rating"
    value_name = "mean rating"
    measure = "rating"
    is_choice = False

    def accepts(self, answers: np.ndarray) -> bool:
        return not YesNo().accepts(answers)

    def link(self, answers: np.ndarray, family: str, categories: int) -> str:
        if family == "Bernoulli":
            raise InputError(
                "The outcome is a rating, but the site 'outcome' is Bernoulli. Use Normal, for instance."
            )
        return super().link(answers, family, categories)


class YesNo(OutcomeKind):
    """One profile, accepted (1) or not (0)."""

    name = "yes or no"
    value_name = "share of profiles accepted"

    def accepts(self, answers: np.ndarray) -> bool:
        return bool(np.isin(answers, (0, 1)).all())


class Pair(OutcomeKind):
    """1 when the first of two alternatives wins, and 0 when the second does. A tie is half of each."""

    name = "pair"
    value_name = "share of choices won against the opponent"
    dtype: ClassVar[type] = int
    compares = True
    even = TIE

    def per_profile(self, answers: np.ndarray) -> np.ndarray:
        return np.column_stack([answers, 1 - answers]).astype(float)

    def from_profiles(self, values: np.ndarray) -> np.ndarray:
        first = values[:, 0].clip(0)  # the worst of two has lost
        return first.astype(float if self.ties(first).any() else self.dtype)

    def ties(self, answers: np.ndarray) -> np.ndarray:
        return answers == TIE

    def predictor(self, utility: Array) -> Array:
        return utility[..., 0] - utility[..., 1]

    def link(self, answers: np.ndarray, family: str, categories: int) -> str:
        if family not in ("Bernoulli", "Normal"):
            flip = " A Categorical would take 1 for the second, and flip every sign." * bool(categories)
            raise InputError(
                f"For pairs, 'outcome' must be Bernoulli, 1 when the first alternative wins, not "
                f"{family}.{flip} Write numpyro.sample('outcome', dist.Bernoulli(logits=utility[:, 0] - "
                "utility[:, 1]), obs=outcome), or give it `probs=`."
            )
        return super().link(answers, family, categories)

    def is_composite(self, answers: Array) -> bool:
        """The answers are floats only if some are split between the two."""
        return answers.dtype.kind == "f"

    def plain(self, answers: Array) -> Array:
        return (answers > TIE).astype(int)

    def log_likelihood(self, site: Any, answers: Array) -> Array:
        won, lost = (site.log_prob(side.astype(int)) for side in (answers > 0, answers >= 1))
        return answers * won + (1 - answers) * lost

    def log_score(self, mean: np.ndarray, log_density: np.ndarray, answers: np.ndarray) -> np.ndarray:
        split = (answers > 0) & (answers < 1)
        return np.where(split, xlogy(answers, mean) + xlogy(1 - answers, 1 - mean), log_density)


class Choice(OutcomeKind):
    """The position, from 0, of the winner among three or more alternatives."""

    name = "choice"
    value_name = Pair.value_name
    dtype: ClassVar[type] = int
    compares = True
    is_scalar = False

    def choices(self, answers: Array) -> list[LogitChoice]:
        """The logit choices that each answer is made of. Values are about the first."""
        return [LogitChoice(np.eye(self.alternatives)[answers])]

    def per_profile(self, answers: np.ndarray) -> np.ndarray:
        return np.asarray(self.choices(answers)[0].chosen, dtype=float)

    def from_profiles(self, values: np.ndarray) -> np.ndarray:
        return values.argmax(axis=1)

    def predictor(self, utility: Array) -> Array:
        return utility - utility.mean(axis=-1, keepdims=True)

    def probability(self, predictor: Array) -> Array:
        return jax.nn.softmax(predictor, axis=-1)

    def link(self, answers: np.ndarray, family: str, categories: int) -> str:
        if categories != self.alternatives:
            raise InputError(
                f"Tasks have {self.alternatives} alternatives, so 'outcome' must be Categorical over "
                f"{self.alternatives}. Write numpyro.sample('outcome', dist.Categorical(logits=utility), "
                "obs=outcome), with [task, alternative] utilities."
            )
        return "logit"

    def derivatives(self, predictor: np.ndarray, answers: np.ndarray, available: Array) -> LikelihoodTerms:
        return choice_derivatives(self.choices(answers), predictor, available)


class Ranking(Choice):
    """Each place in a ranking, as a choice among the alternatives that have no place yet."""

    name = noun = "ranking"
    measure = "share of the other profiles that it beats"
    is_ranking = True

    def describe(self, count: int, sizes: str, n_tasks: int) -> str:
        return f"{counted(count, self.noun)} of {sizes} alternatives, as {n_tasks:,} choices"

    def as_shown(self, answers: np.ndarray, available: np.ndarray, identity: Sequence[Array]) -> Shown:
        """A profile's outcome is the share of the others that it beats."""
        rows, ranks = rankings.gather(answers, available, identity)
        offered = available[rows]
        size = offered.sum(axis=1, keepdims=True)
        beaten = size - rankings.with_unranked_last(ranks, offered)
        return Shown(rows, ranks, offered * beaten / (size - 1), offered)


class Composite(Choice):
    """The base of kinds whose answer is a number for each of three or more alternatives, 0 for the padding.

    A subclass gives `name`, `noun`, `choices` and `simulated`. Both methods must work along the last axis,
    and `choices` on NumPy's arrays and JAX's alike.
    """

    dtype: ClassVar[type] = float

    def accepts(self, answers: np.ndarray) -> bool:
        return self.is_composite(answers)

    def from_profiles(self, values: np.ndarray) -> np.ndarray:
        return values.astype(float)

    def as_shown(self, answers: np.ndarray, available: np.ndarray, identity: Sequence[Array]) -> Shown:
        return super().as_shown(answers, available, identity)._replace(answers=answers)

    def is_composite(self, answers: Array) -> bool:
        return answers.ndim > 1

    def plain(self, answers: Array) -> Array:
        return self.choices(answers)[0].chosen.argmax(axis=-1)

    def log_likelihood(self, site: Any, answers: Array) -> Array:
        return choice_log_likelihood(self.choices(answers), site.logits)

    def for_simulation(self, alternatives: int) -> OutcomeKind:
        return replace(self, alternatives=alternatives) if alternatives > PAIR else kind_of(alternatives)


class BestWorst(Composite):
    """1 for the best of all, and −1 for the worst of the rest, which is chosen with the utilities negated.

    This is the sequential best-worst, or MaxDiff, logit. A task may lack its worst.
    """

    name = "best-worst"
    noun = "best-worst task"
    value_name = "share of first choices won against the opponent"
    measure = "chance of being chosen as the best"
    needs_utility = True

    def choices(self, answers: Array) -> list[LogitChoice]:
        return [LogitChoice(answers == 1), LogitChoice(answers == -1, among=answers != 1, sign=-1)]

    def simulated(self, plain: Array, site: Any, key: jax.Array, is_none: Array) -> Array:
        best = jax.nn.one_hot(plain, self.alternatives)
        return best - _drawn(key, -site.logits, (site.logits > UNAVAILABLE / 2) & (best == 0))


class DualResponse(Composite):
    """A forced choice, and then whether to take it. The first choice has 1, and a declined profile has 2.

    With the shares ``p``, of which "none" has ``p₀``, the forced choice ``j`` has the probability
    ``pⱼ / (1 − p₀)``, and is declined with the probability ``p₀``. So taking it is the plain choice of ``j``.
    Declining it is the plain choice of "none", and then a choice of ``j`` from the rest.
    """

    name = noun = "dual response"
    measure = "chance of being chosen and then taken"
    goes_on_after_none = True

    def choices(self, answers: Array) -> list[LogitChoice]:
        return [LogitChoice(answers == 1), LogitChoice(answers == _RUNNER_UP, among=answers != 1)]

    def tabled(self, shown: Shown, is_none: Array) -> tuple[Shown, dict[str, np.ndarray]]:
        """The forced choices, and a column that is 1 if one was taken, 0 if not, and empty if not asked."""
        declined = (shown.answers == _RUNNER_UP).any(axis=1)
        forced = shown.answers == np.where(declined, _RUNNER_UP, 1)[:, None]
        taken = np.where((is_none & shown.available).any(axis=1), ~declined, np.nan)
        profiles = shown._replace(
            answers=forced.astype(float), available=np.asarray(shown.available & ~is_none)
        )
        return profiles, {"dual_response": taken}

    def simulated(self, plain: Array, site: Any, key: jax.Array, is_none: Array) -> Array:
        first = jax.nn.one_hot(plain, self.alternatives)
        declined = jnp.sum(first * is_none, axis=-1, keepdims=True)
        return first + _RUNNER_UP * declined * _drawn(key, site.logits, ~is_none)


@dataclass(frozen=True)
class _SharedOut(OutcomeKind):
    """What allocations have in common, whatever the number of alternatives."""

    points: int = 1  # that a simulated respondent places, each as a choice of its own

    noun = "allocation"
    value_name = "share of points won against the opponent"
    measure = "share of the points"
    dtype: ClassVar[type] = float
    is_shared_out = True

    def for_simulation(self, alternatives: int) -> OutcomeKind:
        return _allocation(alternatives, self.points)


class Allocation(_SharedOut, Composite):
    """Each alternative's share of the points. It counts as one choice, split in those proportions."""

    name = "allocation"

    def choices(self, answers: Array) -> list[LogitChoice]:
        return [LogitChoice(answers)]

    def log_score(self, mean: np.ndarray, log_density: np.ndarray, answers: np.ndarray) -> np.ndarray:
        return xlogy(answers, mean).sum(axis=1)

    def simulated(self, plain: Array, site: Any, key: jax.Array, is_none: Array) -> Array:
        return jax.nn.one_hot(site.sample(key, (self.points,)), self.alternatives).mean(axis=0)


class AllocatedPair(_SharedOut, Pair):
    """The share of the points that the first of two alternatives got."""

    name = "allocated pair"

    def ties(self, answers: np.ndarray) -> np.ndarray:
        return np.zeros(len(answers), dtype=bool)

    def simulated(self, plain: Array, site: Any, key: jax.Array, is_none: Array) -> Array:
        return site.sample(key, (self.points,)).mean(axis=0, dtype=float)


def _drawn(key: jax.Array, logits: Array, among: Array) -> jax.Array:
    """One logit choice in each task, as 1 and 0."""
    return jax.nn.one_hot(jax.random.categorical(key, jnp.where(among, logits, -jnp.inf)), logits.shape[-1])


def _allocation(alternatives: int, points: int) -> OutcomeKind:
    if alternatives < PAIR:
        return kind_of(alternatives)
    return (AllocatedPair if alternatives == PAIR else Allocation)(alternatives, points)


def kind_coded(coding: str, answers: np.ndarray) -> OutcomeKind:
    """The kind of a reader's ``[task, alternative]`` answers. Of two alternatives, the best is the choice."""
    width = answers.shape[1]
    if coding == "allocation":  # respondents who give their 100 points in tens have in effect 10
        points = np.arange(1, _MOST_POINTS + 1)[:, None, None] * np.unique(answers[:1000], axis=0)
        whole = np.isclose(points, points.round()).all(axis=2).mean(axis=1) > 0.9
        return _allocation(width, int(whole.argmax()) + 1 if whole.any() else _MOST_POINTS)
    kinds = {"rank": Ranking, "best-worst": BestWorst, "dual response": DualResponse}
    return kinds[coding](width) if coding in kinds and width > PAIR else kind_of(width, answers)


def kind_named(name: str, alternatives: int, **fields: int) -> OutcomeKind:
    """The kind that was saved under a name."""
    if name not in _BY_NAME:
        raise InputError(f"The file holds the unknown kind of outcome {name!r}. Upgrade bayespolicy.")
    return _BY_NAME[name](alternatives, **fields)


def kind_of(alternatives: int, answers: np.ndarray | None = None) -> OutcomeKind:
    """The kind of a study that declares none. Single profiles are rated, unless all answers are 0 or 1."""
    if alternatives > 1:
        return Pair(PAIR) if alternatives == PAIR else Choice(alternatives)
    return YesNo() if answers is not None and YesNo().accepts(answers) else Rating()
