"""What the answers to some tasks would tell, for any program.

Let an answer have the variance ``M``, averaged over posterior draws, and let its predictor have the slopes
``G`` by the fit's `Coordinates`. The task's *rows* are ``Z = M^½ G``, and its information is ``Z′Z``. Both
are of the mean over respondents' own variables, given their covariates.

One respondent's standardised answers have the correlation ``R``. A model that ignores this has the
information ``Z′Z`` from a version, and a score with the variance ``Z′RZ``, where ``R`` comes from `tastes`.
One whose respondents have variables of their own gives ``R`` itself. Its information is taken to be that of
a normal distribution with the same two moments [1]_::

    Z′R⁻¹Z + ½ tr(R⁻¹ ∂R R⁻¹ ∂R)

References
----------
.. [1] Mentré, Mallet and Baccar (1997). Biometrika 84(2), 429. doi:10.1093/biomet/84.2.429.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from bayespolicy._arrays import Array, batch_size, from_spectrum, in_batches, joined, n_rows, take
from bayespolicy._errors import InputError
from bayespolicy.data.conjoint import as_shown, is_split
from bayespolicy.data.questionnaires import in_layout
from bayespolicy.data.tasks import Tasks, outcome_kind
from bayespolicy.inference.fitted import Fitted
from bayespolicy.inference.predictive.coordinates import among_draws, around_mode, precision_of
from bayespolicy.policy.batches import map_rows
from bayespolicy.programs.program import Agent, Params, Program
from bayespolicy.programs.quasirandom import normal_points
from bayespolicy.uncertainty.predictions import require_finite
from bayespolicy.validation.tastes import estimated_tastes, features, loadings, sensitivity

_DRAWS = (400, 2000)  # the fewest that serve as coordinates if a fit has them, and the most
_SPANNED = 0.75  # of those: if a wave informs more directions than that, they may not span the model
_AVERAGED = 16  # a Gaussian's draws, over which an answer's variance is averaged
_TASKS = 256  # run together
_LISTED = 8  # the most sets of covariates that are all run; of more, half as many are sampled at a time
_PEOPLE = 128  # so sampled, at the least, for the information of a questionnaire
_NOISE = (16, 128)  # values of respondents' own variables: to compare tasks, and to measure a questionnaire
_FOR_SPREAD = 64  # versions, times people, that stand for all in the information about ``R``
_LONGEST = 200  # a version's tasks times their alternatives, where the model gives ``R``
_VARIETY = 0.15  # the correlation of a task with its copy that is assumed, beside any that the pilot shows
_LEAST_NOISE = 0.02  # of the eigenvalues of ``R``
_TINY = 1e-15


class People(NamedTuple):
    """Some sets of covariates, each with some values of a respondent's own variables."""

    agents: Agent  # by set, then by value, then by latent class
    shares: np.ndarray  # [set]


class Rows(NamedTuple):
    """Tasks' standardised answers, as ``[..., set of covariates, answer, ·]``."""

    slopes: np.ndarray  # Z, times the root of the set's share
    loadings: np.ndarray  # on tastes: their products are ``R``


class Information(NamedTuple):
    """That of one respondent, averaged over a questionnaire's versions."""

    expected: np.ndarray  # the slope of their score
    variance: np.ndarray  # of their score
    pilot_variance: np.ndarray | None  # of the fit's own score, if the fit has a Gaussian

    def covariance_after(self, respondents: int) -> np.ndarray:
        """That of the fit and the wave together; NaN if the fit has too few draws for all that it tells."""
        identity = np.eye(len(self.expected))
        if self.pilot_variance is not None:  # the sandwich
            bread = np.linalg.inv(identity + respondents * self.expected)
            return np.asarray(bread @ (self.pilot_variance + respondents * self.variance) @ bread)
        told = respondents * np.linalg.eigvalsh(self.expected).clip(0)
        if np.sum(told / (1 + told)) > _SPANNED * len(told):
            return np.nan * identity
        precision = self.expected @ from_spectrum(self.variance, -1) @ self.expected
        return np.linalg.inv(identity + respondents * precision)


class Answers:
    """How a fit expects new respondents to answer tasks of a `program`'s layout. It needs `computing`.

    Its methods take the levels of the tasks' profiles, among which "none" has no place.
    """

    def __init__(self, fit: Fitted, program: Program) -> None:
        self.fit = fit
        self.program = program
        self.has_own_variables = bool(program.continuous or program.discrete)
        if (gaussian := fit.posterior.gaussian) is None:
            self.coordinates = among_draws(fit.draws, *_DRAWS)
            self._points, self._drawn, self._pilot_variance = self.coordinates.points, slice(None), None
        else:  # the program is also run in some draws
            self.coordinates = around_mode(gaussian, fit.draws)
            rows = np.arange(_AVERAGED) * n_rows(fit.pilot) // _AVERAGED
            draws = {name: fit.pilot[name][rows] for name in self.coordinates.points}
            self._points, self._drawn = joined([self.coordinates.points, draws]), slice(-_AVERAGED, None)
            back = precision_of(gaussian) @ self.coordinates.columns
            self._pilot_variance = back.T @ gaussian.covariance @ back
        self.sd = fit.residuals.sd
        if fit.prior_only and self.sd is not None:
            self.sd = float(np.std(fit.data.outcome)) or 1.0
        self.tastes = estimated_tastes(fit)
        self.depth = _depth(fit, len(program.layout))
        self.dispersion = _dispersion(fit)
        self._examples, row = fit.frame.distinct(program.read_covariates)
        self._shares = np.bincount(row, fit.frame.weights)
        self._chosen_for = self._people(_NOISE[0], np.random.default_rng(0))

    def rows(self, levels: np.ndarray, axes: np.ndarray | None = None) -> Rows:
        """Those of ``[task, profile, factor]`` levels, for choosing tasks, along some `axes` only."""

        def of(some: np.ndarray) -> Rows:
            means, _ = self._moments(self._chosen_for, some, 0)
            (slopes, loads), scaling = self._standardised(some, means, self._chosen_for)
            assumed = scaling @ features(self._tasks(some))[:, None]
            assumed *= np.sqrt(_VARIETY / np.maximum(np.sum(assumed**2, axis=-1, keepdims=True), _TINY))
            slopes = slopes if axes is None else np.tensordot(slopes, axes, 1)
            return Rows(slopes, np.concatenate([loads, assumed], axis=-1))

        found: Rows = in_batches(of, in_layout(levels, self.program.layout), _TASKS)
        return found

    def information(self, levels: np.ndarray) -> Information:
        """That of ``[version, task, profile, factor]`` levels."""
        levels = in_layout(levels, self.program.layout)
        if self.has_own_variables and math.prod(levels.shape[1:3]) > _LONGEST:
            raise InputError(
                f"Under this model, a version may show {_LONGEST} alternatives in all. Give it fewer `tasks`."
            )
        expected, variance, of_spread = np.zeros((3, self.coordinates.size, self.coordinates.size))
        count = for_spread = 0
        for versions, real, people in self._batches(levels):
            length = versions.shape[1]
            tasks = np.concatenate(versions)
            means, covariances = self._moments(people, tasks, length * self.has_own_variables)
            rows, scaling = self._standardised(tasks, means, people)
            slopes, loads = (_by_version(each, length)[:real] for each in rows)
            count += real
            if covariances is None:
                correlation = _correlation(loads @ loads.mT, length, self.dispersion, 1)
                expected += _gram(slopes, slopes)
                variance += _gram(slopes, correlation @ slopes)
                continue
            scaled = _between_tasks(covariances[:, :real], scaling[: real * length], length)
            whiten = _correlation(scaled[self._drawn].mean(axis=0), length, 1.0, -0.5)
            expected += _gram(whiten @ slopes, whiten @ slopes)
            if for_spread * len(people.shares) < _FOR_SPREAD:
                changes = self.coordinates.slopes(whiten @ scaled @ whiten * _root(people.shares))
                of_spread += _gram(changes, changes) / 2
                for_spread += real
        if self.has_own_variables:
            expected = variance = expected + of_spread * count / for_spread
        return Information(expected / count, variance / count, self._pilot_variance)

    def _batches(self, levels: np.ndarray) -> Iterator[tuple[np.ndarray, int, People]]:
        """Versions in batches of one shape, how many of them are no padding, and who answers them."""
        count, length, width, _ = levels.shape
        size = max(_TASKS // length, 1)
        if self.has_own_variables:
            sets = len(self._chosen_for.shares)
            size = batch_size(n_rows(self._points) * sets * (length * width) ** 2, size)
        sampled = len(self._shares) > _LISTED
        samples = _PEOPLE // (_LISTED // 2) if sampled else 1  # one for each batch
        size = min(size, max(count // samples, 1)) if sampled else size
        passes = math.ceil(samples / math.ceil(count / size))
        rng = np.random.default_rng(0)
        people = self._people(_NOISE[1], rng)
        for first in [*range(0, count, size)] * passes:
            people = self._people(_NOISE[1], rng) if sampled else people
            yield levels[(first + np.arange(size)) % count], min(size, count - first), people

    def _people(self, points: int, rng: np.random.Generator) -> People:
        program = self.program
        sets, shares = np.arange(len(self._shares)), self._shares
        if len(sets) > _LISTED:  # a systematic sample
            shares = np.full(_LISTED // 2, 2 / _LISTED)
            ticks = np.cumsum(shares) - shares * rng.random()
            sets = np.searchsorted(np.cumsum(self._shares), ticks * self._shares.sum()).clip(max=sets[-1])
        noise = normal_points(points if program.n_noise else 1, program.n_noise, rng)
        which, point, latent_class = np.indices((len(sets), len(noise), program.n_classes)).reshape(3, -1)
        rows = self._examples[sets[which]]
        covariates = {name: self.fit.frame.covariates[name][rows] for name in program.read_covariates}
        return People(Agent(covariates, noise[point], latent_class), shares)

    def _moments(
        self, people: People, levels: np.ndarray, length: int
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """`_moments` at every point."""
        fixed = dict(self.fit.posterior.fixed)
        footprint = n_rows(people.agents) * levels[..., 0].size * len(self.program.design.labels)
        batch = batch_size(footprint, 500 if fixed else 50)  # points may share work, such as an encoder's
        static = (self.program, len(people.shares), length)
        found = map_rows(_moments, static, (fixed, people.agents, levels), self._points, batch)
        require_finite(found[0])
        return found[0], found[1]

    def _standardised(self, levels: np.ndarray, means: np.ndarray, people: People) -> tuple[Rows, np.ndarray]:
        """The rows, and the ``[task, set, answer, entry]`` map that standardises a residual."""
        drawn = means[self._drawn]
        mean = drawn.mean(axis=0)
        entries = mean.shape[-1]
        if self.sd is not None:
            predictor, variance = means / self.sd**2, np.full((*mean.shape, 1), self.sd**2)
        else:
            predictor = np.log(np.maximum(means, _TINY))
            predictor -= np.log(np.maximum(1 - means, _TINY)) if entries == 1 else 0
            variance = mean[..., None] * np.eye(entries) - np.einsum("d...e,d...f", drawn, drawn) / len(drawn)
        spectrum, axes = np.linalg.eigh(variance)
        kept = slice(int(entries > 1), None)  # shares sum to 1
        sd = np.sqrt(np.maximum(spectrum[..., kept, None], _TINY))
        axes = axes.swapaxes(-1, -2)[..., kept, :]
        slopes = (axes * sd * _root(self.depth * people.shares)) @ self.coordinates.slopes(predictor)
        loads = np.zeros((*slopes.shape[:-1], 0))
        if self.tastes is not None:
            on_errors = loadings(features(self._tasks(levels)), self.tastes)[:, None]
            loads = axes / sd @ sensitivity(mean, self.sd) @ on_errors
        return Rows(slopes, loads), axes / sd

    def _tasks(self, levels: np.ndarray) -> Tasks:
        """Some levels in the program's layout, put to the study's first respondent."""
        first = self.fit.data.tasks.take(np.zeros(len(levels), dtype=int))
        is_none = np.tile(self.program.layout, (len(levels), 1))
        plain = Tasks(first.design, levels, is_none, first.covariates, first.categories, first.respondent, 1)
        return replace(plain, offers_none=first.offers_none, _declared_kind=self.program.outcome)


def _moments(
    static: tuple[Program, int, int], shared: tuple[Params, Agent, Array], params: Params
) -> tuple[Array, Array | None]:
    """``[task, set, entry]`` mean answers. For versions of some `length`, also how those vary among people.

    That covariance is ``[version, set, task and entry, task and entry]``.
    """
    program, sets, length = static
    fixed, agents, levels = shared
    params = {**fixed, **params}
    scores = program.scores(params, agents, levels)
    means = scores if program.link == "identity" else program.outcome.probability(scores)
    means = means.reshape(sets, n_rows(agents) // sets, len(levels), -1)
    weights: Array = jnp.ones(n_rows(agents))
    if program.discrete:
        weights = program.class_probabilities(params, take(agents, slice(None, None, program.n_classes)))
    weights = weights.reshape(sets, -1)
    weights /= weights.sum(axis=1, keepdims=True)
    mean = jnp.einsum("sa,sate->ste", weights, means)
    if not length:
        return mean.swapaxes(0, 1), None
    apart = (means - mean[:, None]).reshape(*weights.shape, len(levels) // length, -1)
    return mean.swapaxes(0, 1), jnp.einsum("savi,savj->vsij", apart * weights[..., None, None], apart)


def _root(shares: np.ndarray) -> np.ndarray:
    return np.sqrt(shares)[:, None, None]


def _gram(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return np.asarray(left.reshape(-1, left.shape[-1]).T @ right.reshape(-1, right.shape[-1]))


def _by_version(rows: np.ndarray, length: int) -> np.ndarray:
    """``[version, set, task and answer, ·]``, from ``[task, set, answer, ·]``."""
    tasks, sets, answers, width = rows.shape
    by_set = rows.reshape(tasks // length, length, sets, answers, width).swapaxes(1, 2)
    return by_set.reshape(tasks // length, sets, length * answers, width)


def _same_task(size: int, length: int) -> np.ndarray:
    return np.kron(np.eye(length), np.ones((size // length, size // length))) > 0


def _between_tasks(covariances: np.ndarray, scaling: np.ndarray, length: int) -> np.ndarray:
    """The covariances of standardised answers, with zeros within a task."""
    rows = np.tile(_by_version(scaling, length), length)
    blocks = rows * np.kron(np.eye(length), np.ones(scaling.shape[-2:]))
    return np.where(_same_task(rows.shape[-2], length), 0, blocks @ covariances @ blocks.swapaxes(-1, -2))


def _correlation(shared: np.ndarray, length: int, dispersion: float, power: float) -> np.ndarray:
    """A power of ``R``, from its entries between tasks."""
    size = shared.shape[-1]
    whole = np.where(_same_task(size, length), dispersion * np.eye(size), shared)
    return from_spectrum(whole, power, _LEAST_NOISE * dispersion)


def _choice_variance(fit: Fitted) -> float:
    """The summed variance that the study's tasks would have, each as one plain choice."""
    shares = fit.residuals.mean[as_shown(fit.data).rows]
    return float(np.sum(shares * (1 - shares)))


def _depth(fit: Fitted, alternatives: int) -> float:
    """The information of answers over that of their first choices: above 1 for a ranking.

    It is measured in the study, and carried to another number of `alternatives` as if all were equally liked.
    A choice among ``k`` then has the information ``1 − 1/k``. A whole ranking stays whole.
    """
    data = fit.data
    kind = outcome_kind(data.tasks)
    if kind.is_scalar:
        return 1.0
    utility = np.log(np.maximum(fit.residuals.mean, _TINY))
    terms = kind.derivatives(utility, data.outcome, data.tasks.available)
    assert terms.shares is not None
    measured = float(np.sum(terms.variance * (1 - terms.shares))) / _choice_variance(fit)
    usual = len(fit.program.layout)
    shown = as_shown(data)
    is_whole = kind.is_ranking and not np.isnan(shown.answers[shown.available]).any()
    later = alternatives + usual if is_whole else max(round(data.n_tasks / len(shown.rows)) - 1, 1)

    def of_later_choices(size: int) -> float:
        chance = 1 / size if kind.goes_on_after_none else 1
        return chance * float(np.sum(1 - 1 / np.arange(size - 1, 1, -1)[:later])) / (1 - 1 / size)

    return 1 + (measured - 1) * of_later_choices(max(alternatives, 2)) / of_later_choices(max(usual, 3))


def _dispersion(fit: Fitted) -> float:
    """The variance of the study's answers over that of plain choices: below 1 if some are split."""
    if fit.prior_only or fit.residuals.sd is not None or not is_split(fit.data):
        return 1.0
    return float(np.sum(fit.residuals.residual[as_shown(fit.data).rows] ** 2)) / _choice_variance(fit)
