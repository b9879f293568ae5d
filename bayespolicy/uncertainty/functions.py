"""Quantities that are plain functions of predictions, which JAX differentiates."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np

from bayespolicy._arrays import joined
from bayespolicy._progress import progress_bar
from bayespolicy.inference.fitted import Fitted
from bayespolicy.questions.question import outcome_sd
from bayespolicy.uncertainty.engine import Quantity
from bayespolicy.uncertainty.estimates import Estimates
from bayespolicy.uncertainty.plans import Check, Plan, value_tolerance
from bayespolicy.uncertainty.population import Respondents, Sample
from bayespolicy.uncertainty.predictions import Functional, Predictor, predictor_for, require_finite
from bayespolicy.uncertainty.surfaces import Surface

SIZES = (64, 256, 1024, 4096, 16384, 65536)  # of the samples, in turn; each is `_GROWTH` times the last
AFFORDABLE = 2**30  # the work of one pass over the draws
_GROWTH = 4
_REPLICATES = 4


@dataclass(frozen=True)
class Evaluation:
    """A function, with the predictions that it is applied to."""

    predictor: Predictor
    functional: Functional

    @staticmethod
    def of(fit: Fitted, surface: Surface) -> "Evaluation":
        """A surface's own `outputs`, ready for every draw."""
        predictor = predictor_for(fit, surface, for_draws=True)
        return Evaluation(predictor, Functional(type(surface).outputs, predictor.surface))

    def replaced(self, **fields: Any) -> "Evaluation":
        """The same, for a surface with other values in some fields."""
        return Evaluation.of(self.predictor.fit, replace(self.predictor.surface, **fields))

    def reread(self, **fields: Any) -> "Evaluation":
        """The same predictions, for a function that has other values in some fields of its surface."""
        context = replace(self.functional.context, **fields)
        return replace(self, functional=replace(self.functional, context=context))


_Evaluation = TypeVar("_Evaluation", bound=Evaluation)


class Function(Quantity[_Evaluation, np.ndarray]):
    """The steps that all functions share. A subclass says how its plans are set up and checked."""

    def in_draws(self, point: _Evaluation, label: str, progress: bool) -> np.ndarray:
        parts = []
        with progress_bar(label, self.fit.posterior.size, progress) as bar:
            for outputs in point.predictor.pieces(point.functional):
                parts.append(outputs)
                bar.update(len(outputs))
        return joined(parts)

    def estimates(self, point: _Evaluation, draws: np.ndarray) -> Estimates:
        value, influence = point.predictor.linearised(point.functional, draws)
        require_finite([value, np.fmax.reduce(draws, axis=0)])  # the second is NaN if every draw is
        return Estimates(value, influence, draws, self.fit.basis)


class SampleAverage(Function[Evaluation]):
    """The `outputs` of a surface that averages over a plain sample, of respondents and of any profiles.

    Respondents who can be listed are not sampled. Otherwise the sample grows until its error, the spread of
    the outputs over independent samples, is small beside their posterior spread.
    """

    first = SIZES[2]  # the size to start from, unless even that would take too long
    checked: int | None = None  # how many of the outputs set the size, if not all

    def __init__(self, respondents: Respondents) -> None:
        self.respondents = respondents
        self.fit = respondents.fit
        self.unit = outcome_sd(self.fit.data)

    def predictions(self, sample: Sample) -> Surface:
        """The surface, on one sample."""
        raise NotImplementedError

    def samples_profiles(self, size: int) -> bool:
        """Whether the surface on a sample of this size leaves some profiles out."""
        return False

    def ladder(self) -> list[Plan]:
        start = SIZES.index(self.first)
        while (
            start
            and self._work(self.predictions(self.respondents.sample(SIZES[start]))) > _GROWTH * AFFORDABLE
        ):
            start -= 1
        whole = int(np.searchsorted(SIZES, self.respondents.count / _GROWTH))  # the first that lists them all
        if self.respondents.are_particular and start < whole < len(SIZES):
            work = self._work(self.predictions(self.respondents.sample(SIZES[whole])))
            start = whole if work <= AFFORDABLE / _GROWTH else start
        return [Plan("sample", has_profiles=True, agents=size) for size in SIZES[start:]]

    def trial(self, plans: Sequence[Plan], previous: Evaluation | None) -> tuple[Evaluation, Check]:
        plan, *finer = plans
        point = self._on_sample(plan.agents, 0)
        surface = point.predictor.surface
        if not surface.population.sampled and not self.samples_profiles(plan.agents):
            return point, Check(plan, np.zeros(1))
        replicates = (self._on_sample(plan.agents, stream) for stream in range(_REPLICATES))
        found = np.stack([each.predictor.outputs(each.functional, self.fit.pilot) for each in replicates])
        found = found[..., : self.checked]
        found = found[:, np.isfinite(found).all(axis=(0, 2))]  # [replicate, draw, output]
        if not found.size:  # `estimates` will say what is wrong
            return point, Check(plan, np.full(1, np.nan))
        errors = found.mean(axis=1).std(axis=0, ddof=1)
        excess = float(np.max(errors / value_tolerance(found.mean(axis=0).std(axis=0), self.unit)))
        grows = excess > 1 and _GROWTH * self._work(surface) <= AFFORDABLE
        sampled = len(surface.population.types) if surface.population.sampled else 0
        return point, Check(plan, errors, excess, finer if grows else [], sampled)

    def _on_sample(self, size: int, stream: int) -> Evaluation:
        return Evaluation.of(self.fit, self.predictions(self.respondents.sample(size, stream)))

    def _work(self, surface: Surface) -> int:
        return surface.work * self.fit.posterior.size
