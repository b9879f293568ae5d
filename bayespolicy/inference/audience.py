"""A fit for other people than its sample: the cells of a population, or its own respondents as themselves.

Either is a `Fitted`, so that every question takes it. For known respondents, each one's own variables join
the shared ones in a draw, and the covariate `RESPONDENT` says whose an agent has.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from bayespolicy._arrays import MEMORY, Array, in_traced_batches
from bayespolicy._errors import InputError, WarningRecord, listing, unknown
from bayespolicy._records import as_subclass
from bayespolicy.data.frame import RESPONDENT, Frame
from bayespolicy.data.labels import MISSING
from bayespolicy.inference.basis import Basis
from bayespolicy.inference.fitted import Fitted
from bayespolicy.inference.predictive.membership import drawn_classes, given_answers
from bayespolicy.inference.predictive.one_step import OneStepEstimator
from bayespolicy.programs.program import Agent, Params, Program
from bayespolicy.programs.structure import Structure
from bayespolicy.programs.tracing import Trace

CLASS = "bayespolicy.class"  # the entry of a draw that has each known respondent's latent class
_BEYOND = 0.5  # of a covariate's range in the sample: a cell that lies further out is an extrapolation


@dataclass(frozen=True, eq=False)
class Reframed(Fitted):
    """A fit whose values are means over another frame."""

    source: Fitted
    people: Frame

    @classmethod
    def of(cls, fit: Fitted, people: Frame, **changes: Any) -> "Reframed":
        """With any `changes` to the fit's fields."""
        return as_subclass(fit, cls, source=fit, people=people, **changes)

    @property
    def frame(self) -> Frame:
        return self.people

    @property
    def original(self) -> Fitted:
        return self.source.original

    @cached_property
    def structure(self) -> Structure:
        """Other people could reveal another form, or numbers far wider than the sample's."""
        read = self.source.program.read_covariates
        is_same = RESPONDENT not in self.people.covariates and all(n in self.people.categories for n in read)
        return self.source.structure if is_same and self.program.model.has_one_form else super().structure


class _Poststratified(Reframed):
    """It shares what has been worked out from the draws."""

    @cached_property
    def draws(self) -> dict[str, np.ndarray]:
        return self.source.draws

    @cached_property
    def basis(self) -> Basis:
        return self.source.basis

    @cached_property
    def one_step(self) -> OneStepEstimator | str:
        return self.source.one_step


def for_population(fit: Fitted, cells: Frame, named: list[str]) -> tuple[Fitted, list[WarningRecord]]:
    """The fit for a table's cells, with the covariates that the model reads or a question has `named`."""
    sample = fit.frame
    read = fit.program.read_covariates
    warnings = [w for name in read if name in cells.covariates for w in _checked(name, cells, sample)]
    needed = list(dict.fromkeys([*read, *(name for name in named if name in sample.covariates)]))
    warnings += [_not_read(name, cells.unread[name]) for name in needed if cells.unread.get(name)]
    frame = cells.completed(sample, needed)
    posterior = replace(fit.posterior, warnings=(*fit.posterior.warnings, *warnings))
    return _Poststratified.of(fit, frame, posterior=posterior), warnings


def _checked(name: str, cells: Frame, sample: Frame) -> list[WarningRecord]:
    """Refuse values of a covariate that the model cannot take, and warn of those far from the sample's."""
    values = cells.covariates[name]
    if name in sample.categories:
        known = sample.categories[name]
        if values.max() >= len(known):
            if MISSING in cells.categories[name][len(known) :]:
                raise _empty(name)
            error = unknown(f"value of {name!r} in `population`", cells.categories[name][values.max()], known)
            raise InputError(
                f"{error} To include a category that has no respondent, declare it to the reader, as in "
                f"covariates={{{name!r}: [labels]}}, and fit again."
            )
        return []
    if np.isnan(values).any() and not np.isnan(sample.covariates[name]).any():
        raise _empty(name)
    low, high = np.nanmin(sample.covariates[name]), np.nanmax(sample.covariates[name])
    beyond = np.maximum(low - values, values - high)
    if not (beyond > _BEYOND * (high - low)).any() and cells.weights @ (beyond > 0) < 0.5:
        return []
    text = (
        f"In `population`, {name!r} runs from {np.nanmin(values):g} to {np.nanmax(values):g}, and the "
        f"respondents' from {low:g} to {high:g}. Many people lie outside that, or some far beyond it, where "
        "the model extrapolates. Check the unit."
    )
    return [WarningRecord("population_extrapolated", text)]


def _not_read(name: str, columns: list[str]) -> WarningRecord:
    return WarningRecord(
        "column_left_out",
        f"`population` has no column {name!r}, so that was taken from the respondents, and "
        f"{listing(columns)} went unread. If a column holds {name!r}, give it that name and the study's "
        "coding. If not, drop it.",
    )


def _empty(name: str) -> InputError:
    return InputError(
        f"In `population`, {name!r} is empty for some cells. Each row must give every column a value, so "
        "margins cannot be stacked. Fill it in, or drop the column."
    )


@dataclass(frozen=True)
class _KnownProgram(Program):
    """It draws nothing of a respondent: all is in `params`."""

    @property
    def n_noise(self) -> int:
        return 0

    def group_noise(self, noise: Array) -> Any:
        return None

    def class_probabilities(self, params: Params, agents: Agent) -> Array:
        return jax.nn.one_hot(jnp.asarray(params[CLASS])[agents.covariates[RESPONDENT]], self.n_classes)

    def _run_for(self, params: Params, agent: Agent, *task: Any, **named: Any) -> Trace:
        """The agent comes first among those who are run together."""
        covariates = dict(agent.covariates)
        seats = covariates.pop(RESPONDENT, 0) + np.arange(self.tied or 2)
        own = {s.name: jnp.take(params[s.name], seats, axis=0, mode="wrap") for s in self.continuous}
        return super()._run_for({**params, **own}, agent._replace(covariates=covariates), *task, **named)

    def _over_agents(self, function: Callable[[Agent], Array], agents: Agent) -> Array:
        held = max(self.tied * super().n_noise, 1)
        return in_traced_batches(jax.vmap(function), agents, max(MEMORY // 2**10 // held, 1))


class _Known(Reframed):
    """Its posterior is the model's own, with which the respondents' draws were sampled."""

    @cached_property
    def draws(self) -> dict[str, np.ndarray]:
        own = replace(self.source, posterior=self.posterior)
        draws = {**self.posterior.flat(), **own.draws}
        if self.program.discrete:
            chances = given_answers(own.program, draws, self.posterior.fixed, self.data, not self.prior_only)
            draws[CLASS] = drawn_classes(chances, np.random.default_rng((self.seed, 5)))
        return draws

    @cached_property
    def basis(self) -> Basis:
        """Its draws go one for one with the fit's, so tables of both can be combined."""
        own = super().basis
        return (
            replace(own, origin=self.source.basis.origin) if self.source.posterior.gaussian is None else own
        )

    @cached_property
    def one_step(self) -> OneStepEstimator | str:
        return "it is for new respondents, and not for respondents='known'"


def for_known(fit: Fitted) -> Fitted:
    """The fit for its own respondents. If they have no variables of their own, that is the fit itself."""
    program = fit.program
    if not (program.continuous or program.discrete):
        return fit
    reads = "outcome_covariates" if program.continuous else "class_covariates"
    known = as_subclass(program, _KnownProgram, **{reads: (*getattr(program, reads), RESPONDENT)})
    covariates = {**fit.frame.covariates, RESPONDENT: np.asarray(fit.data.tasks.respondent)}
    frame = replace(fit.frame, covariates=covariates)
    posterior = replace(fit.of_respondents, gaussian=None)
    return _Known.of(fit, frame, program=known, posterior=posterior, robust=False)
