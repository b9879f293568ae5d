"""Showing tasks to simulated respondents, and letting a model answer them."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np

from bayespolicy._arrays import Array
from bayespolicy._compile import double_precision
from bayespolicy._errors import InputError
from bayespolicy.data.conjoint import Conjoint
from bayespolicy.data.design import Design, space_of
from bayespolicy.data.lineups import drawn_levels, drawn_lineups
from bayespolicy.data.log import FILLED_IN
from bayespolicy.data.outcomes import OutcomeKind, kind_of
from bayespolicy.data.questionnaires import RANDOMISED
from bayespolicy.data.tasks import STATUS_QUO, Tasks, optional_arrays, outcome_kind, status_quo
from bayespolicy.models.protocol import Model
from bayespolicy.programs.contract import inspect_program
from bayespolicy.programs.distributions import bare, restricted
from bayespolicy.programs.fingerprints import run_once
from bayespolicy.programs.program import Params
from bayespolicy.programs.simulated import given_measures, other_answers
from bayespolicy.programs.tracing import trace_model, unshared
from bayespolicy.validation.covariates import Recruits
from bayespolicy.validation.tastes import AlikeAnswers, Errors
from bayespolicy.validation.versions import VERSION, Versions


@dataclass(frozen=True)
class World:
    """All that decides a simulated study but its size and seed."""

    design: Design
    model: Model
    parameters: Mapping[str, np.ndarray]
    tasks: int
    layout: tuple[bool, ...]  # which alternatives are "none"
    recruits: Recruits
    note: str
    respondents: int = 500  # unless the user says
    kind_for: Callable[[int], OutcomeKind] = kind_of  # the kind of outcome, by the number of alternatives
    rated: bool = False  # single profiles get a number, and not a yes or a no
    lineups: np.ndarray | None = None  # of a labelled study to imitate: its tasks' `label_places`
    responses: tuple[str, ...] = ()  # those that the model reads
    observes: bool = False  # the model observes more of a task or a respondent than the outcome
    versions: Versions | None = None  # in place of independent profiles
    tastes: np.ndarray | None = None  # that make a respondent's answers alike, though the model does not

    def study(self, respondents: int, seed: int) -> Conjoint:
        """Show tasks to new respondents, and let the model answer."""
        rng = np.random.default_rng([seed, respondents])
        blank = self.unanswered(respondents, rng)
        kind = outcome_kind(blank.tasks)

        program = inspect_program(self.model, blank, predicts=False) if self.observes else None

        def answers(
            params: Params, tasks: Tasks, seed: jax.Array, errors: Errors | None
        ) -> tuple[Array, dict[str, Array]]:
            if program:
                params = {**params, **given_measures(program, params, tasks, jax.random.key(seed + 2))}
            trace = trace_model(self.model, tasks, None, lambda site: params.get(site["name"]), seed)
            plain, site = trace["outcome"]["value"], bare(trace["outcome"]["fn"])
            if (offered := optional_arrays(tasks).available) is not None:  # a program need not see to this
                site = bare(restricted(site, offered))
                possible = offered[jnp.arange(tasks.size), plain]
                plain = jnp.where(possible, plain, site.sample(jax.random.key(seed + 5)))
            if errors is not None:
                site = AlikeAnswers(site, errors, kind.is_scalar)
                plain = site.sample(jax.random.key(seed + 4))
            outcome = kind.simulated(plain, site, jax.random.key(seed + 1), tasks.is_none)
            return outcome, other_answers(program, trace, tasks, jax.random.key(seed + 3)) if program else {}

        errors = None if self.tastes is None else Errors.drawn(blank.tasks, self.tastes, rng)
        with double_precision():
            inputs = unshared((dict(self.parameters), blank.tasks, rng.integers(2**31), errors))
            outcome, others = run_once(answers, *inputs)
        if not np.isfinite(outcome).all():
            raise InputError("The model gives NaN or infinity at these parameters. Check their values.")
        if kind.is_pair and not kind.is_shared_out and not np.isin(outcome, (0, 1)).all():
            raise InputError("A linear model of pairs gives no choices. Simulate pairs from a logit model.")
        covariates, responses = (
            {name: others.get(name, values) for name, values in columns.items()}
            for columns in (blank.tasks.covariates, blank.tasks.responses)
        )
        tasks = replace(blank.tasks, covariates=covariates, responses=responses)
        return replace(blank, tasks=tasks, outcome=outcome.astype(kind.dtype))

    def unanswered(self, respondents: int, rng: np.random.Generator) -> Conjoint:
        """The study before anybody has answered."""
        respondent = np.repeat(np.arange(respondents, dtype=np.int32), self.tasks)
        tasks = self._drawn(respondent, rng) if self.versions is None else None
        own = self.recruits.draw(respondents, rng)
        version = own.pop(VERSION, None)
        marks = np.ones(len(respondent), dtype=bool)
        if self.versions is not None:
            tasks, marks = self.versions.handed_out(respondents, version, self.tasks, rng)
        assert tasks is not None
        kind = self.kind_for(tasks.is_none.shape[1])
        covariates = {name: values[respondent] for name, values in own.items()} | dict(tasks.covariates)
        responses = {name: np.full(tasks.is_none.shape, np.nan) for name in self.responses}
        tasks = replace(
            tasks, responses=responses, covariates=covariates, categories=self.recruits.categories
        )
        counts = {} if self.versions is None else dict(self.versions.counts(tasks, marks))
        if lacking := respondents - len(np.unique(respondent[tasks.is_none.any(axis=1)])):
            counts |= {FILLED_IN + STATUS_QUO.format(factor): lacking for factor in status_quo(tasks)}
        return Conjoint(
            replace(tasks, _declared_kind=kind),
            outcome=kind.from_profiles(np.full(tasks.is_none.shape, 0.5 if self.rated else 0)),
            respondent_ids=np.arange(1, respondents + 1).astype(str).astype(object),
            task_ids=np.tile(np.arange(1, self.tasks + 1).astype(str).astype(object), respondents),
            columns={} if marks.all() else {RANDOMISED: RANDOMISED},
            notes=(self.note,),
            counts=counts,
            _randomised=None if marks.all() else marks,
        )

    def _drawn(self, respondent: np.ndarray, rng: np.random.Generator) -> Tasks:
        """Independent profiles."""
        if self.lineups is None:
            places = drawn_lineups(self.design, self.layout, len(respondent), rng)
        else:
            places = self.lineups[rng.integers(len(self.lineups), size=len(respondent))]
        levels = drawn_levels(self.design, places, rng)
        is_none = places == len(space_of(self.design).applies)
        tasks = Tasks(self.design, levels, is_none, {}, {}, respondent, int(respondent[-1]) + 1)
        return replace(tasks, _available=places >= 0 if (places < 0).any() else None)
