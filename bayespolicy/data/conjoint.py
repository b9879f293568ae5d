"""A study: tasks, what was answered, and the record of how it was read."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from bayespolicy._errors import InputError, listing, quoted, unknown
from bayespolicy.data.design import Design
from bayespolicy.data.labels import MISSING, as_labels
from bayespolicy.data.log import counted
from bayespolicy.data.outcomes import OutcomeKind, kind_of
from bayespolicy.data.rankings import gather, with_unranked_last
from bayespolicy.data.tasks import Tasks


@dataclass(frozen=True, eq=False, repr=False)
class Conjoint:
    """A conjoint study, as `read` and `simulate` return it. Print it to see what was read and dropped.

    Attributes
    ----------
    design : Design
    tasks : Tasks
    outcome : array [task]
        For pairs, 1 when the first alternative won, and 0.5 for a tie. For more alternatives, the winner's
        position from 0. For ratings, which have one alternative per task, the rating.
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
    # [task, 2]: how often a task was asked again outside the study, and how often the answer was the same
    _repeats: np.ndarray | None = None

    def __post_init__(self) -> None:
        kind = self.tasks._declared_kind
        answered = isinstance(self.outcome, np.ndarray)  # and not traced
        if answered and not (
            kind and kind.alternatives == self.n_alternatives and kind.accepts(self.outcome)
        ):
            kind = kind_of(self.n_alternatives, self.outcome)
            object.__setattr__(self, "tasks", replace(self.tasks, _declared_kind=kind))

    @property
    def _kind(self) -> OutcomeKind:
        """The kind of outcome."""
        return self.tasks._kind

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

    @property
    def _task_weights(self) -> np.ndarray:
        """Each task's survey weight: 1 when there are none."""
        return np.ones(self.n_tasks) if self.weights is None else self.weights

    @property
    def _population_weights(self) -> np.ndarray:
        """Task weights that sum to 1 and count each respondent once, however many tasks they did."""
        respondent = self.tasks.respondent
        weights = self._task_weights / np.bincount(respondent)[respondent]
        return weights / weights.sum()

    @property
    def _profile_outcome(self) -> np.ndarray:
        """``[task, alternative]``: 1 for the winner and 0 for the others, 0.5 in a tie, or the rating."""
        return self._kind.per_profile(self.outcome)

    def _as_shown(self) -> tuple[np.ndarray, np.ndarray]:
        """Of a study of rankings: each one's first task, and its ranks from 1, with 0 for the padding.

        Profiles that were left unranked share the mean of the last places.
        """
        first, ranks = gather(self.tasks, self.outcome)
        return first, with_unranked_last(ranks, np.asarray(self.tasks.available)[first])

    def take(self, rows: Any) -> "Conjoint":
        """The study cut down to some tasks (a mask or indices), under the same design and categories."""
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
        kept, respondent = np.unique(tasks.respondent, return_inverse=True)
        return replace(
            self,
            tasks=replace(tasks, respondent=respondent.astype(np.int32), n_respondents=len(kept)),
            outcome=self.outcome[rows],
            respondent_ids=self.respondent_ids[kept],
            task_ids=self.task_ids[rows],
            _repeats=None if self._repeats is None else self._repeats[rows],
            weights=None if self.weights is None else self.weights[rows] / self.weights[rows].mean(),
            notes=(*self.notes, f"Took {tasks.size:,} of the {counted(self.n_tasks, 'task')}."),
            counts={**self.counts, "tasks": tasks.size, "respondents": len(kept)},
        )

    def groups(self, covariate: str) -> tuple[tuple[str, ...], np.ndarray]:
        """A covariate as categories: their labels, and each task's index among them."""
        if not isinstance(covariate, str) or covariate not in self.tasks.covariates:
            raise InputError(
                f"{covariate!r} is not among the study's covariates: {listing(self.tasks.covariates)}. "
                "Pass it to the reader in `covariates`."
            )
        values = np.asarray(self.tasks.covariates[covariate])
        if covariate in self.tasks.categories:
            return self.tasks.categories[covariate], values
        distinct, index = np.unique(values, return_inverse=True)
        return tuple(_number_label(value) for value in distinct), index.astype(np.int32)

    def _select(self, among: Mapping[str, Any] | None) -> np.ndarray:
        """The mask of tasks whose covariates have the given values, ``{covariate: label or labels}``."""
        if among is not None and not isinstance(among, Mapping):
            raise InputError(f"`among` must be {{covariate: label}}, not {quoted(among)}.")
        mask = np.ones(self.n_tasks, dtype=bool)
        for covariate, wanted in (among or {}).items():
            labels, index = self.groups(covariate)
            names = [x if x in labels else x.removesuffix(".0") for x in as_labels(wanted)]
            for name in names:
                if name not in labels:
                    raise unknown(f"value of {covariate!r}", name, labels)
            mask &= np.isin(index, [labels.index(name) for name in names])
        if not (mask * self._task_weights).any():
            raise InputError(f"No respondent matches {among!r}. Choose a wider group.")
        return mask

    def _with_categories(self, covariate: str) -> "Conjoint":
        """The study with a numeric covariate, such as a region's code, taken as categories."""
        labels, index = self.groups(covariate)
        tasks = replace(
            self.tasks,
            covariates={**self.tasks.covariates, covariate: index},
            categories={**self.tasks.categories, covariate: labels},
        )
        return replace(self, tasks=tasks)

    def to_frame(self) -> pd.DataFrame:
        """The study with one row per profile, which `read` takes back.

        A "none" option has empty factors, and 1 in the column ``is_none``. A hidden factor is empty, and an
        alternative that was not offered has no row. Rankings are given as ranks, for ``coding="rank"``.
        A numeric factor with values between its levels is given as those values.
        """
        tasks = self.tasks
        first = np.arange(self.n_tasks)
        answers = self._profile_outcome
        if self._kind.is_ranking:
            first, answers = gather(tasks, self.outcome)
        index, side = np.nonzero(np.asarray(tasks.available)[first])
        rows = first[index]
        outcome = answers[index, side]
        if self._kind.compares and (outcome == outcome.round()).all():
            outcome = outcome.astype(int)
        is_none = np.asarray(tasks.is_none)[rows, side]
        shown = np.asarray(tasks.shown)
        described: dict[str, Any] = {}
        for f, (factor, labels) in enumerate(self.design.levels.items()):
            codes = np.where(is_none | ~shown[rows, f], -1, np.asarray(tasks.levels)[rows, side, f])
            described[factor] = pd.Categorical.from_codes(codes, pd.Index(labels))
            if tasks._between_levels(factor):
                described[factor] = np.where(codes < 0, np.nan, tasks.numeric[factor][rows, side])
        for name, values in tasks.covariates.items():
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
        if self.weights is not None:
            frame[column("weights")] = self.weights[rows]
        return pd.DataFrame(frame)

    def _description(self) -> str:
        """The number of tasks, and what they are."""
        sizes = np.asarray(self.tasks.available).sum(axis=1)
        if self._kind.is_ranking:
            sizes = sizes[self._as_shown()[0]]
        span = " to ".join(str(size) for size in dict.fromkeys((sizes.min(), sizes.max())))
        if self._kind.is_ranking:
            return f"{counted(len(sizes), 'ranking')} of {span} alternatives, as {self.n_tasks:,} choices"
        what = f"choices among {span} alternatives" if self._kind.compares else self._kind.description
        return f"{self.n_tasks:,} {what}"

    def __repr__(self) -> str:
        kind = self._description() + ' ("none" is one)' * bool(self.tasks.offers_none)
        weighted = "" if self.weights is None else ", weighted"
        lines = [f"Conjoint: {kind} from {self.n_respondents:,} respondents{weighted}"]
        lines.append(repr(self.design))
        if self.tasks.covariates:
            kinds = {name: f"{len(labels)} categories" for name, labels in self.tasks.categories.items()}
            described = (f"{name} ({kinds.get(name, 'numeric')})" for name in self.tasks.covariates)
            lines.append(f"Covariates: {', '.join(described)}")
        return "\n".join([*lines, *(f"- {note}" for note in self.notes)])


def require_conjoint(data: object) -> None:
    """Refuse anything but a study."""
    if not isinstance(data, Conjoint):
        raise InputError(f"`data` must be a Conjoint, not {type(data).__name__}. Make one with `bp.read`.")


def _number_label(value: float) -> str:
    return MISSING if np.isnan(value) else repr(float(value)).removesuffix(".0")
