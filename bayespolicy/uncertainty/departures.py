"""Whether groups that a model does not read answer as it predicts, and the fit as it would be if it did.

Let ``s`` be a task's score for the main effects, at the model's predictions, and let the weights ``a`` and
``b`` each sum to 1 over a group and over all who are like it in what the model reads. With ``t`` the sum of
``(a − b)(s − b′s)`` over one respondent's tasks, and ``S = Σt``, the robust score test [1]_ is::

    S′ (Σ tt′)⁻¹ S  ~  χ²

It is made for each factor and for all together, with Bonferroni's correction. Several groups may show what
none shows alone, so their statistics are also summed, each times the share of its like who are outside it.
One Newton step, ``H⁻¹S`` with a group's information ``H``, says how far its effects lie from the model's.

References
----------
.. [1] Boos, D. D. (1992). On generalized score tests. The American Statistician 46(4), 327–333.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy import sparse
from scipy.special import chdtrc

from bayespolicy._arrays import evenly_spaced, take
from bayespolicy._records import as_subclass
from bayespolicy.data import limits
from bayespolicy.data.choices import UNAVAILABLE
from bayespolicy.data.frame import RESPONDENT, Frame, distinct_rows
from bayespolicy.data.numeric import nearest
from bayespolicy.data.tasks import Tasks, outcome_kind, status_quo_covariates
from bayespolicy.inference.audience import Reframed
from bayespolicy.inference.fitted import Fitted
from bayespolicy.inference.predictive.one_step import OneStepEstimator
from bayespolicy.models.coding import coding, main_features
from bayespolicy.programs.program import Params, Program
from bayespolicy.programs.tracing import Trace
from bayespolicy.questions.people import People

SIGNIFICANT = 0.001
_NOTABLE = 0.05  # a factor's p-value, below which its effects are moved
_DRAWS = 100
_BANDS = 12  # the most groups that are made of an ignored number, or of very many categories
_KIND = "bayespolicy.kind"  # a covariate: people of one kind are moved alike

_Bands = dict[str, Callable[[np.ndarray], np.ndarray]]  # by covariate: the value that stands for each value


@dataclass(frozen=True, eq=False)
class Departure:
    """Of some groups, at least one of which departs."""

    ignored: list[str]  # the covariates that define them, and that the model does not read
    names: list[str]  # those that tell one from another
    bands: _Bands
    keys: np.ndarray  # [group, name]
    shifts: np.ndarray  # [group, main feature]
    worst: str  # the group that departs most surely, in words
    p_value: float

    def shifts_of(self, frame: Frame) -> np.ndarray:
        """``[row, main feature]``."""
        frame = _banded(frame, self.bands)
        examples, row = frame.distinct(self.names)
        member = np.ones((len(examples), len(self.keys)))
        for name, keys in zip(self.names, self.keys.T, strict=True):
            member *= np.isclose(frame.covariates[name][examples, None], keys, 0, 0, equal_nan=True)
        return (member @ self.shifts)[row]


def departures(fit: Fitted, people: People, pooled: bool) -> list[Departure]:
    """Among the groups that a question names, and those by which a population is weighted.

    Unless they are `pooled` into one figure, each group has a figure of its own.
    """
    study = fit.original
    if RESPONDENT in fit.frame.covariates or fit.prior_only:
        return []
    covariates = study.frame.covariates
    among = {name: wanted for name, wanted in (people.among or {}).items() if name in covariates}
    splitters = [name for name in people.splitters if name in covariates]
    # To value a status quo's levels is not to let tastes go with them.
    read = set(study.program.read_covariates).difference(status_quo_covariates(study.data.design))
    ignored = [name for name in covariates if name not in read]
    weighted = [name for name in fit.frame.stated if name in ignored and name not in people.named]
    tested = [([name], True) for name in weighted]
    if any(name in ignored for name in people.named):
        tested.append((splitters, pooled))
    found = (_departure(fit, among, names, ignored, every) for names, every in tested)
    return [departure for departure in found if departure]


def with_departures(fit: Fitted, people: People, found: Sequence[Departure]) -> Fitted:
    """The fit, with a few of its draws, and with the groups' main effects moved.

    Those whom neither the model nor the question tells apart move by their mean. The model's effects are
    means over such people already, so a spread among them would be counted twice.
    """
    frame = fit.frame
    told = [*fit.program.read_covariates, *(name for name in people.named if name in frame.covariates)]
    examples, cell = frame.distinct([*told, *(name for each in found for name in each.names)])
    cells = frame.take(examples, np.bincount(cell, frame.weights))
    _, alike = cells.distinct(told)
    shares = cells.weights / np.maximum(np.bincount(alike, cells.weights)[alike], 1e-300)
    averaging = sparse.csr_array((shares, (alike, np.arange(len(alike)))))
    means = averaging @ sum(each.shifts_of(cells) for each in found)
    shifts, kind = np.unique(means.round(12), axis=0, return_inverse=True)
    read = (*fit.program.outcome_covariates, _KIND)
    program = as_subclass(fit.program, _MovedProgram, outcome_covariates=read, shifts=_Shifts(shifts))
    frame = replace(frame, covariates={**frame.covariates, _KIND: kind[alike[cell]]})
    return _Moved.of(fit, frame, program=program, posterior=fit.posterior.thinned(_DRAWS))


@dataclass(frozen=True, eq=False)
class _Shifts:
    """It can be hashed, as the parts of a program must be."""

    by_kind: np.ndarray  # [kind, main feature]


class _Moved(Reframed):
    @cached_property
    def draws(self) -> dict[str, np.ndarray]:
        """Its latent classes are numbered as the fit's."""
        return take(self.source.draws, evenly_spaced(self.source.posterior.size, _DRAWS))

    @property
    def one_step(self) -> OneStepEstimator | str:
        return "it is not wanted"


@dataclass(frozen=True)
class _MovedProgram(Program):
    shifts: _Shifts = field(kw_only=True)

    def run(self, params: Params, tasks: Tasks, *given: Any, **named: Any) -> Trace:
        covariates = dict(tasks.covariates)
        kind = covariates.pop(_KIND, np.zeros(tasks.size, int))  # the agents of the fit's trials have none
        shifts = jnp.asarray(self.shifts.by_kind)[kind]
        trace = super().run(params, replace(tasks, covariates=covariates), *given, **named)
        trace["outcome"]["moved"] = jnp.einsum("taf,tf->ta", main_features(tasks, jnp), shifts)
        return trace

    def score(self, trace: Trace) -> Any:
        score = super().score(trace)
        moved = trace["outcome"]["moved"]
        if self.study_outcome.is_scalar:
            return score + self.study_outcome.predictor(moved)
        return self.score_of(score + moved, score > UNAVAILABLE / 2)


def _departure(
    fit: Fitted, among: dict[str, Any], names: list[str], ignored: list[str], every: bool
) -> Departure | None:
    """With `every`, all the groups are moved if one departs."""
    sample = fit.original.frame
    bands = {name: band for name in names if name in ignored and (band := _band(fit.frame, sample, name))}
    frame = _banded(sample, bands)
    masks = {name: _like(fit.frame, sample, name, wanted) for name, wanted in among.items()}
    inside = np.all([frame.weights > 0, *masks.values()], axis=0)
    alike = np.all(
        [frame.weights > 0, *(mask for name, mask in masks.items() if name not in ignored)], axis=0
    )
    _, group = frame.distinct(names)
    _, kind = frame.distinct([name for name in names if name not in ignored])
    rows = np.flatnonzero(inside)
    examples = rows[distinct_rows([group[rows]], len(rows))[0]]
    if not len(examples):
        return None
    scores = _Scores.of(fit.original)
    tests = [scores.test(inside & (group == group[row]), alike & (kind == kind[row])) for row in examples]
    p_value, moved = _verdict(tests, every)
    if not p_value < SIGNIFICANT:
        return None
    shifts = [test.shift(scores.blocks[own].any(axis=0)) for test, own in zip(tests, moved, strict=True)]
    worst = examples[np.argmin([test.p_values.min() for test in tests])]
    keys = np.array([frame.covariates[name][examples] for name in names]).reshape(len(names), len(examples))
    described = [frame.described(worst, names), *(f"{n} = {among[n]!r}" for n in among)]
    return Departure(
        [name for name in (*names, *among) if name in ignored],
        names,
        bands,
        keys.T,
        np.array(shifts),
        ", ".join(filter(None, described)),
        p_value,
    )


def _like(people: Frame, sample: Frame, name: str, wanted: Any) -> np.ndarray:
    """The sample's rows that have some values or, if only a population has them, the nearest."""
    mask = sample.holding(name, wanted)
    if mask.any() or name in sample.categories:
        return mask
    typical = _typical(sample.covariates[name])
    theirs = people.covariates[name][people.holding(name, wanted)]
    return np.isin(typical(sample.covariates[name]), typical(theirs))


def _band(people: Frame, sample: Frame, name: str) -> Callable[[np.ndarray], np.ndarray] | None:
    """Numbers go with those near them. Too many categories go with those that are reweighted alike."""
    if name not in sample.categories:
        return _typical(sample.covariates[name])
    count = len(people.categories[name])
    had, wanted = (np.bincount(each.covariates[name], each.weights, count) for each in (sample, people))
    if np.count_nonzero(had * wanted) <= limits.GROUPS:
        return None
    order = np.flatnonzero(had)[np.argsort(wanted[had > 0] / had[had > 0], kind="stable")]
    band = (_BANDS * (np.cumsum(had[order]) - had[order] / 2)).astype(int)
    first = np.arange(count)
    first[order] = order[np.searchsorted(band, band)]
    return first.take


def _typical(sampled: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """What gives the nearest of a sample's values or, if those are many, of some of its quantiles."""
    sampled = sampled[np.isfinite(sampled)]
    if len(typical := np.unique(sampled)) > _BANDS:
        typical = np.unique(np.quantile(sampled, (np.arange(_BANDS) + 0.5) / _BANDS, method="inverted_cdf"))
    return lambda x: np.where(np.isnan(x), np.nan, typical[nearest(typical, x)] if len(typical) else np.nan)


def _banded(frame: Frame, bands: _Bands) -> Frame:
    moved = {name: band(frame.covariates[name]) for name, band in bands.items()}
    return replace(frame, covariates={**frame.covariates, **moved})


class _Test(NamedTuple):
    """Of one group, for each factor and then for all."""

    statistics: np.ndarray
    ranks: np.ndarray
    outside: float  # the share of those like it who are not in it
    score: np.ndarray  # S
    information: np.ndarray  # H

    @property
    def p_values(self) -> np.ndarray:
        return _upper_tail(self.statistics, self.ranks)

    def shift(self, moved: np.ndarray) -> np.ndarray:
        """``[feature]``, of which only a mask may move."""
        return np.linalg.lstsq(self.information * np.outer(moved, moved), self.score * moved)[0]


def _verdict(tests: Sequence[_Test], every: bool) -> tuple[float, np.ndarray]:
    """The smallest corrected p-value, and which ``[group, block]`` effects to move.

    Those that show no sign of departing stay, lest their noise be taken for a fault in another figure.
    """
    alone = np.array([test.p_values for test in tests])
    outside = np.array([test.outside for test in tests])
    together = _upper_tail(outside @ [t.statistics for t in tests], outside @ [t.ranks for t in tests])
    limit = SIGNIFICANT / len(together)
    departs = (alone < limit).any(axis=1)
    is_diffuse = together[-1] < limit <= together[:-1].min()
    moved = (departs | every | is_diffuse)[:, None] & (alone < _NOTABLE) | (together < limit)
    moved[:, -1] = departs & ~moved[:, :-1].any(axis=1)
    return float(min(alone.min(), together.min()) * len(together)), moved


def _upper_tail(statistics: np.ndarray, freedom: np.ndarray) -> np.ndarray:
    return np.where(freedom > 0, chdtrc(np.maximum(freedom, 1e-9), np.maximum(statistics, 0)), 1.0)


class _Scores(NamedTuple):
    """A fit's residuals, along the main effects."""

    scores: np.ndarray  # [task, feature]
    roots: np.ndarray  # [task, ·, feature]: of each task's information
    weights: np.ndarray  # [task]
    respondent: np.ndarray  # [task]
    blocks: np.ndarray  # [block, feature]: masks of each factor, of any constant, and of all

    @classmethod
    def of(cls, fit: Fitted) -> "_Scores":
        data = fit.data
        mean, errors, _ = fit.residuals
        kind = outcome_kind(data.tasks)
        features: Any = np.asarray(main_features(data.tasks, np), dtype=float)
        if kind.is_scalar:
            features = kind.predictor(features.swapaxes(1, 2))[:, None]
            variance = mean * (1 - mean) if fit.program.link == "logit" else np.ones_like(mean)
        else:
            features = features - np.einsum("ta,taf->tf", mean, features)[:, None]
            variance = mean
        factor = coding(data.design).factor
        factor = np.append(factor, np.full(features.shape[-1] - len(factor), -1))
        return cls(
            np.einsum("ta,taf->tf", errors, features),
            np.sqrt(variance)[..., None] * features,
            fit.frame.weights,
            np.asarray(data.tasks.respondent),
            np.vstack([np.unique(factor)[:, None] == factor, np.ones(len(factor), dtype=bool)]),
        )

    def test(self, group: np.ndarray, alike: np.ndarray) -> _Test:
        """From two masks of tasks. The statistic is the fitted sum of squares of 1 on the terms ``t``."""
        a, b = (mask * self.weights / (mask @ self.weights) for mask in (group, alike))
        by_respondent = sparse.csr_array((a - b, (self.respondent, np.arange(len(a)))))
        terms = by_respondent @ (self.scores - b @ self.scores)
        score = terms.sum(axis=0)
        fits = [np.linalg.lstsq(terms[:, block], np.ones(len(terms))) for block in self.blocks]
        return _Test(
            np.array([score[block] @ fit[0] for block, fit in zip(self.blocks, fits, strict=True)]),
            np.array([fit[2] for fit in fits]),
            float(b @ ~group),
            score,
            np.einsum("t,taf,tag->fg", a[group], self.roots[group], self.roots[group], optimize=True),
        )
