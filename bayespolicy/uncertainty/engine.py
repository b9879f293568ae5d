"""The one pass by which every quantity gets its estimates, their uncertainty and their warnings.

A quantity is a function or a fixed point of a model's predictions, which can often only be approximated. The
pass tries the plans on its ladder until one is fine enough, works it out at the estimate and in every draw,
and applies the Delta method. If a choice went into it, the value of that choice is then debiased.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Generic, NamedTuple, TypeVar

from bayespolicy._compile import double_precision
from bayespolicy._errors import WarningRecord
from bayespolicy._progress import stage
from bayespolicy._threads import small_matrices
from bayespolicy.inference.fitted import Fitted
from bayespolicy.uncertainty.agreement import Compared, interval_warnings
from bayespolicy.uncertainty.debiasing import Debiased, Selection, debias
from bayespolicy.uncertainty.estimates import Estimates
from bayespolicy.uncertainty.plans import EXACT, Check, Plan, integration_warnings

Point = TypeVar("Point")  # a quantity's own record of itself at the estimate, under one plan
Draws = TypeVar("Draws")  # and of itself in every draw


class Quantity(Generic[Point, Draws]):
    """What the pass asks of a quantity, in the order in which it asks."""

    fit: Fitted
    unit: float = 1.0  # the scale of its values, beside which a small enough error is always tolerated

    def ladder(self) -> list[Plan]:
        """The plans to try in turn, each finer than the last."""
        return [EXACT]

    def trial(self, plans: Sequence[Plan], previous: Point | None) -> tuple[Point, Check]:
        """Work it out under the first plan, on the fit's pilot, and measure that plan's error."""
        raise NotImplementedError

    def settled(self, point: Point, /) -> Point:
        """The last trial, with all the draws in the place of the pilot."""
        return point

    def in_draws(self, point: Point, label: str, progress: bool, /) -> Draws:
        """Work it out for every draw."""
        raise NotImplementedError

    def error_in_draws(self, point: Point, draws: Draws, /) -> float:
        """How much worse the plan is in extreme draws than at the estimate; 0 if that is negligible."""
        return 0.0

    def estimates(self, point: Point, draws: Draws, /) -> Estimates:
        """Its outputs, with their influence."""
        raise NotImplementedError

    def selection(self, point: Point, estimates: Estimates, /) -> Selection | None:
        """Any choice that was made on the same answers as value it."""
        return None

    def compared(self, point: Point, estimates: Estimates, /) -> Compared:
        """The outputs whose two intervals should agree."""
        return Compared(estimates)

    def described_error(self, point: Point, check: Check, /) -> str:
        """The size of an integration error that is not negligible, and what to do about it."""
        return f"{check.error:.2g}. Allow for it."


class Answer(NamedTuple, Generic[Point, Draws]):
    """What the pass found."""

    estimates: Estimates
    selection: Selection | None
    debiased: Debiased | None
    check: Check
    warnings: list[WarningRecord]
    point: Point
    draws: Draws


def estimate(quantity: Quantity[Point, Draws], label: str, progress: bool) -> Answer[Point, Draws]:
    """Take a quantity through the pass. `label` says what is being done, if `progress` is shown."""
    fit = quantity.fit
    with computing(fit), stage(label, progress):
        ladder = quantity.ladder()
        point = None
        while True:
            with stage(f"{label} at the estimate, and checking the integration", progress):
                point, check = refined(quantity, ladder, point)
            draws = quantity.in_draws(point, label, progress)
            error_in_draws = quantity.error_in_draws(point, draws)
            if not error_in_draws or len(ladder) == 1:
                break
            ladder = ladder[1:]
        estimates = quantity.estimates(point, draws)
        with stage("Debiasing the value", progress):
            selection = quantity.selection(point, estimates)
            debiased = None if selection is None else debias(selection, fit.one_step)
    warnings = [
        *integration_warnings(check, quantity.described_error(point, check), error_in_draws),
        *interval_warnings(fit, quantity.compared(point, estimates), quantity.unit),
        *([debiased.warning] if debiased and debiased.warning else []),
    ]
    return Answer(estimates, selection, debiased, check, warnings, point, draws)


def refined(
    quantity: Quantity[Point, Draws], plans: Sequence[Plan], previous: Point | None
) -> tuple[Point, Check]:
    """A quantity at the estimate, under the first plan that proves good enough. It needs `computing`."""
    point, check = quantity.trial(plans, previous)
    while check.remaining:
        point, check = quantity.trial(check.remaining, point)
    return quantity.settled(point), check


@contextmanager
def computing(fit: Fitted) -> Iterator[None]:
    """The settings under which questions are answered. They are undone afterwards."""
    gaussian = fit.posterior.gaussian
    with double_precision(), small_matrices(0 if gaussian is None else len(gaussian.covariance)):
        yield
