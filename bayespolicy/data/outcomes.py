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
import numpy as np
from scipy.special import expit, log_expit

from bayespolicy._arrays import Array
from bayespolicy._errors import InputError
from bayespolicy.data import rankings
from bayespolicy.data.choices import LikelihoodTerms, LogitChoice, choice_derivatives, choice_log_likelihood
from bayespolicy.data.log import counted

TIE = 0.5  # the answer to a pair that neither side wins
PAIR = 2  # alternatives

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
    value_name: ClassVar[str]  # what a policy's value measures
    dtype: ClassVar[type] = float  # of simulated answers
    is_choice: ClassVar[bool] = True  # a logit model applies
    compares: ClassVar[bool] = False  # a task has several alternatives
    is_scalar: ClassVar[bool] = True  # a task's predictor is one number
    is_ranking: ClassVar[bool] = False  # a task is one of a series of choices from what is left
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
        return f"{count:,} choices among {sizes} alternatives" if self.compares else f"{count:,} ratings"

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

    def simulated(self, plain: Array, site: Any, key: jax.Array) -> Array:
        """Whole answers, given a draw of plain ones from their NumPyro distribution."""
        return plain

    def for_simulation(self, alternatives: int) -> "OutcomeKind":
        """The kind of a study that is simulated from a fit of this one."""
        return kind_of(alternatives)


class Rating(OutcomeKind):
    """A number given to one profile."""

    name = "rating"
    value_name = "mean rating"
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
    dtype = int
    compares = True
    even = TIE

    def per_profile(self, answers: np.ndarray) -> np.ndarray:
        return np.column_stack([answers, 1 - answers]).astype(float)

    def from_profiles(self, values: np.ndarray) -> np.ndarray:
        first = values[:, 0]
        return first.astype(float if self.ties(first).any() else int)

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
        """The answers are floats only if some are ties."""
        return answers.dtype.kind == "f"

    def plain(self, answers: Array) -> Array:
        return (answers > TIE).astype(int)

    def log_likelihood(self, site: Any, answers: Array) -> Array:
        return (site.log_prob((answers >= TIE).astype(int)) + site.log_prob(self.plain(answers))) / 2

    def log_score(self, mean: np.ndarray, log_density: np.ndarray, answers: np.ndarray) -> np.ndarray:
        with np.errstate(divide="ignore"):
            return np.where(self.ties(answers), np.log(mean * (1 - mean)) / 2, log_density)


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

    name = "ranking"
    is_ranking = True

    def describe(self, count: int, sizes: str, n_tasks: int) -> str:
        return f"{counted(count, 'ranking')} of {sizes} alternatives, as {n_tasks:,} choices"

    def as_shown(self, answers: np.ndarray, available: np.ndarray, identity: Sequence[Array]) -> Shown:
        """A profile's outcome is the share of the others that it beats."""
        rows, ranks = rankings.gather(answers, available, identity)
        offered = available[rows]
        size = offered.sum(axis=1, keepdims=True)
        beaten = size - rankings.with_unranked_last(ranks, offered)
        return Shown(rows, ranks, offered * beaten / (size - 1), offered)


class Composite(Choice):
    """The base of kinds whose answer is a number for each of three or more alternatives, 0 for the padding.

    A subclass gives `name`, `choices` and `simulated`. Both methods must work along the last axis, and
    `choices` on NumPy's arrays and JAX's alike.
    """

    dtype = float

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


def kind_named(name: str, alternatives: int) -> OutcomeKind:
    """The kind that was saved under a name."""
    if name not in _BY_NAME:
        raise InputError(f"The file holds the unknown kind of outcome {name!r}. Upgrade bayespolicy.")
    return _BY_NAME[name](alternatives)


def kind_of(alternatives: int, answers: np.ndarray | None = None) -> OutcomeKind:
    """The kind of a study that declares none. Single profiles are rated, unless all answers are 0 or 1."""
    if alternatives > 1:
        return Pair(PAIR) if alternatives == PAIR else Choice(alternatives)
    return YesNo() if answers is not None and YesNo().accepts(answers) else Rating()
