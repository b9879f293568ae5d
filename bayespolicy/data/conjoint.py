"""A study: tasks, what was answered, and the record of how it was read."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from bayespolicy._errors import InputError
from bayespolicy.data.design import Design
from bayespolicy.data.frame import Frame
from bayespolicy.data.log import counted
from bayespolicy.data.outcomes import Shown, kind_of
from bayespolicy.data.tasks import (
    STATUS_QUO,
    Tasks,
    holds_factor,
    is_between_levels,
    numeric_values,
    outcome_kind,
    status_quo,
)

_USUAL_SD = 2  # of ratings from 1 to 7, or from 0 to 10


@dataclass(frozen=True, eq=False, repr=False)
class Conjoint:
    """A conjoint study, as `read` and `simulate` return it. Print it to see what was read and dropped.

    Attributes
    ----------
    design : Design
    tasks : Tasks
    outcome : array [task]
        For pairs, 1 when the first alternative won, and 0.5 for a tie. For more alternatives, the winner's
        position from 0. For ratings, which have one alternative per task, the rating. Other answers are
        ``[task, alternative]``: 1 for the best and -1 for the worst; shares of the points, of which a pair
        keeps only the first; or in a dual response, 1 for the first choice and 2 for a declined profile.
    n_tasks, n_respondents, n_alternatives : int
        A ranking of J alternatives is J - 1 tasks, each a choice from what is left.
    weights : array [task] or None
        Survey weights, scaled to mean 1.
    respondent_ids : array of str [respondent]
    task_ids : array of str [task]
    columns : mapping
        The names that the table gave to ``outcome``, ``respondent``, ``task``, ``profile`` and ``weights``.
    notes : tuple of str
        What was read, inferred and dropped. Those that were raised as warnings start with "Warning: ".
    counts : mapping
        The figures behind the notes, such as the tasks dropped for each reason.

    Examples
    --------
    >>> import bayespolicy as bp
    >>> data = bp.datasets.candidates()
    >>> len(data.to_frame()) == 2 * data.n_tasks
    True
    """

    tasks: Tasks
    outcome: np.ndarray
    respondent_ids: np.ndarray
    task_ids: np.ndarray
    weights: np.ndarray | None = None
    columns: Mapping[str, str] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    counts: Mapping[str, float] = field(default_factory=dict)
    _repeats: np.ndarray | None = None  # see `repeats_of`
    _randomised: np.ndarray | None = None  # see `randomised`
    _waves: np.ndarray | None = None  # see `wave_numbers`

    def __post_init__(self) -> None:
        kind = self.tasks._declared_kind
        answered = isinstance(self.outcome, np.ndarray)  # and not traced
        if answered and not (
            kind and kind.alternatives == self.n_alternatives and kind.accepts(self.outcome)
        ):
            kind = kind_of(self.n_alternatives, self.outcome)
            object.__setattr__(self, "tasks", replace(self.tasks, _declared_kind=kind))
        if answered and not outcome_kind(self.tasks).is_choice:
            unit = 10.0 ** np.round(np.log10(np.fmax(np.std(self.outcome) / _USUAL_SD, 1)))
            object.__setattr__(self, "tasks", replace(self.tasks, _rating_unit=float(unit)))

    @property
    def design(self) -> Design:
        """The design."""
        return self.tasks.design

    @property
    def n_tasks(self) -> int:
        """The number of tasks."""
        return self.tasks.size

    @property
    def n_respondents(self) -> int:
        """The number of respondents."""
        return self.tasks.n_respondents

    @property
    def n_alternatives(self) -> int:
        """The alternatives in the largest task, "none" included; 1 for ratings."""
        return int(self.tasks.levels.shape[1])

    def take(self, rows: Any) -> "Conjoint":
        """The study cut down to some tasks (a mask or indices), under the same design and categories.

        Each place in a ranking is a task, and must stay straight after the place before it.
        """
        try:
            rows = np.arange(self.n_tasks)[rows]
        except (IndexError, TypeError, ValueError):
            rows = None
        if np.ndim(rows) != 1:
            raise InputError(
                f"`rows` must be a mask of the {counted(self.n_tasks, 'task')}, or a list of their positions "
                "from 0."
            )
        tasks = self.tasks.take(rows)
        if not tasks.size:
            raise InputError("No task is left. Select at least one.")
        if outcome_kind(tasks).is_ranking:
            later = ~np.isin(rows, as_shown(self).rows)
            if (np.diff(rows, prepend=self.n_tasks)[later] != 1).any():
                raise InputError(
                    "Each place in a ranking is a task, and `rows` parts some from the places before them. "
                    "Select whole rankings, as by a mask made from `task_ids` or `tasks.respondent`."
                )
        kept, respondent = np.unique(tasks.respondent, return_inverse=True)
        return replace(
            self,
            tasks=replace(tasks, respondent=respondent.astype(np.int32), n_respondents=len(kept)),
            outcome=self.outcome[rows],
            respondent_ids=self.respondent_ids[kept],
            task_ids=self.task_ids[rows],
            _repeats=None if self._repeats is None else self._repeats[rows],
            _randomised=None if self._randomised is None else self._randomised[rows],
            _waves=None if self._waves is None else self._waves[rows],
            weights=None if self.weights is None else self.weights[rows] / self.weights[rows].mean(),
            notes=(*self.notes, f"Took {tasks.size:,} of the {counted(self.n_tasks, 'task')}."),
            counts={**self.counts, "tasks": tasks.size, "respondents": len(kept)},
        )

    def groups(self, covariate: str) -> tuple[tuple[str, ...], np.ndarray]:
        """A covariate as categories: their labels, and each task's index among them."""
        return sample_frame(self).groups(covariate)

    def to_frame(self) -> pd.DataFrame:
        """The study with one row per profile, which `read` takes back.

        A "none" option has 1 in the column ``is_none``, and only levels of its own. A factor that is hidden
        or does not apply is empty, and an alternative that was not offered has no row. Rankings are given as
        ranks, for ``coding="rank"``. A numeric factor with values between its levels is given as those
        values. The columns for `dual_response` and `randomised` have 0 for a declined choice and for a task
        that was not random. A dual response has no row for "none", so a status quo's levels are covariates.
        """
        tasks = self.tasks
        (first, answers, _, available), by_task = outcome_kind(tasks).tabled(as_shown(self), tasks.is_none)
        if self._randomised is not None:
            by_task["randomised"] = self._randomised.astype(int)
        index, side = np.nonzero(available)
        rows = first[index]
        outcome = answers[index, side]
        if outcome_kind(self.tasks).compares and (outcome == outcome.round()).all():
            outcome = outcome.astype(int)
        is_none = np.asarray(tasks.is_none)[rows, side]
        described: dict[str, Any] = {}
        own = status_quo(tasks)
        for f, (factor, labels) in enumerate(self.design.levels.items()):
            levels = np.where(tasks.is_none, own.get(factor, np.zeros(1))[:, None], tasks.levels[..., f])
            holds = holds_factor(tasks, factor)[rows, side]
            if is_between_levels(tasks, factor) or (factor in own and factor in self.design.numeric):
                described[factor] = np.where(holds, tasks.numeric[factor][rows, side], np.nan)
            else:
                codes = np.where(holds, levels[rows, side], -1).astype(int)
                described[factor] = pd.Categorical.from_codes(codes, pd.Index(labels))
        described |= {name: values[rows, side] for name, values in tasks.responses.items()}
        for name, values in tasks.covariates.items():
            if is_none.any() and name in map(STATUS_QUO.format, own):
                continue
            known = tasks.categories.get(name)
            described[name] = (
                pd.Categorical.from_codes(values[rows], pd.Index(known)) if known else values[rows]
            )

        taken = set(described)

        def column(role: str) -> str:
            name = self.columns.get(role, role)
            while name in taken:
                name += "_"
            taken.add(name)
            return name

        frame = {
            column("respondent"): self.respondent_ids[tasks.respondent[rows]],
            column("task"): self.task_ids[rows],
            column("profile"): side + 1,
            column("outcome"): outcome,
            **described,
        }
        if is_none.any():
            frame[column("is_none")] = is_none.astype(int)
        frame |= {column(role): values[rows] for role, values in by_task.items()}
        if self.weights is not None:
            frame[column("weights")] = self.weights[rows]
        return pd.DataFrame(frame)

    def __repr__(self) -> str:
        tasks = describe_tasks(self) + ' ("none" is one)' * bool(self.tasks.offers_none)
        weighted = "" if self.weights is None else ", weighted"
        lines = [f"Conjoint: {tasks} from {self.n_respondents:,} respondents{weighted}"]
        lines.append(repr(self.design))
        if self.tasks.covariates:
            sizes = {name: f"{len(labels)} categories" for name, labels in self.tasks.categories.items()}
            described = (f"{name} ({sizes.get(name, 'numeric')})" for name in self.tasks.covariates)
            lines.append(f"Covariates: {', '.join(described)}")
        if self.tasks.responses:
            lines.append(f"Other responses: {', '.join(self.tasks.responses)}")
        return "\n".join([*lines, *(f"- {note}" for note in self.notes)])


def task_weights(data: Conjoint) -> np.ndarray:
    """Each task's survey weight: 1 when there are none."""
    return np.ones(data.n_tasks) if data.weights is None else data.weights


def population_weights(data: Conjoint) -> np.ndarray:
    """Task weights that sum to 1 and count each respondent once, however many tasks they did."""
    respondent = data.tasks.respondent
    weights = task_weights(data) / np.bincount(respondent)[respondent]
    return weights / weights.sum()


def sample_frame(data: Conjoint) -> Frame:
    """The respondents as a frame."""
    covariates = {name: np.asarray(values) for name, values in data.tasks.covariates.items()}
    return Frame(covariates, data.tasks.categories, population_weights(data))


def profile_outcomes(data: Conjoint) -> np.ndarray:
    """``[task, alternative]``: 1 for the winner and 0 for the others, 0.5 in a tie, or the rating."""
    return outcome_kind(data.tasks).per_profile(data.outcome)


def is_split(data: Conjoint) -> bool:
    """Whether some answers are shared out or tied. They vary less than the choices that a model expects."""
    kind = outcome_kind(data.tasks)
    return bool(kind.is_shared_out or kind.ties(data.outcome).any())


def as_shown(data: Conjoint) -> Shown:
    """The tasks as their respondents saw them: a ranking is one."""
    tasks = data.tasks
    identity = (tasks.levels, numeric_values(tasks), tasks.respondent)
    return outcome_kind(tasks).as_shown(data.outcome, np.asarray(tasks.available), identity)


def tasks_among(data: Conjoint, among: Mapping[str, Any] | None) -> np.ndarray:
    """The mask of tasks whose covariates have the given values, ``{covariate: label or labels}``."""
    return sample_frame(data).among(among)


def with_categories(data: Conjoint, covariate: str) -> Conjoint:
    """The study with a numeric covariate, such as a region's code, taken as categories."""
    labels, index = data.groups(covariate)
    tasks = replace(
        data.tasks,
        covariates={**data.tasks.covariates, covariate: index},
        categories={**data.tasks.categories, covariate: labels},
    )
    return replace(data, tasks=tasks)


def describe_tasks(data: Conjoint) -> str:
    """The number of tasks, and what they are."""
    sizes = as_shown(data).available.sum(axis=1)
    span = " to ".join(str(size) for size in dict.fromkeys((sizes.min(), sizes.max())))
    return outcome_kind(data.tasks).describe(len(sizes), span, data.n_tasks)


def repeats_of(data: Conjoint) -> np.ndarray | None:
    """``[task, 2]``: how often a task was asked again outside the study, and how often answered alike."""
    return data._repeats


def randomised(data: Conjoint) -> np.ndarray:
    """``[task]``: whether it was drawn at random. The others, such as holdouts, count only for a model."""
    return np.ones(data.n_tasks, dtype=bool) if data._randomised is None else data._randomised


def wave_numbers(data: Conjoint) -> np.ndarray:
    """``[task]``: the place of its study, from 1, among those that were combined."""
    return np.ones(data.n_tasks, dtype=int) if data._waves is None else data._waves


def require_conjoint(data: object) -> None:
    """Refuse anything but a study."""
    if not isinstance(data, Conjoint):
        raise InputError(f"`data` must be a Conjoint, not {type(data).__name__}. Make one with `bp.read`.")
