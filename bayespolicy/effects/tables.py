"""The options and the layout that all tables of effects share."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import ndtri, stdtrit

from bayespolicy._errors import InputError, listing, require_prob, unknown, warn
from bayespolicy.data import limits
from bayespolicy.data.conjoint import Conjoint, require_conjoint
from bayespolicy.data.labels import find, label_of
from bayespolicy.data.status_quos import require_given
from bayespolicy.effects.clustered import FEW_CLUSTERS, Estimates
from bayespolicy.effects.profiles import ProfileRows
from bayespolicy.effects.reliability import CHANCE, agreements
from bayespolicy.readers.inferring.design_type import DesignType

_EXACT = 1e-10  # a standard error that is only rounding, as a share of the largest estimate
_HANDFUL = 5  # effective respondents, who may all give one answer by chance
_PLENTY = 50  # with so many, a normal interval is within 4% of the other
_FROM_MODEL = "`bp.amce(bp.fit(data))`"

Estimator = Callable[[ProfileRows], Estimates]


@dataclass(frozen=True)
class EffectsRequest:
    """What a user asked of a table of effects."""

    data: Conjoint
    by: str | None
    versus: object
    weighted: bool
    prob: float
    reliability: object

    def __post_init__(self) -> None:
        require_conjoint(self.data)
        require_prob(self.prob)
        if self.by is None and self.versus is not None:
            raise InputError("`versus` names a group of `by`. Give `by` too.")

    def table(
        self, index: pd.Index, estimators: Sequence[Estimator], quantity: str, chance: np.ndarray | float = 0
    ) -> pd.DataFrame:
        """The estimators' rows, one below the other. `chance` is what they give if coins make the choices."""
        everyone = ProfileRows.of(self.data, self.weighted)
        groups = {name: everyone.take(tasks[everyone.task]) for name, tasks in self.groups().items()}
        base = self.base(list(groups))
        agreement = agreements(self.data, self.reliability, groups)
        counts = {name: len(np.unique(profiles.respondent)) for name, profiles in groups.items()}

        def estimate(estimator: Estimator, name: str) -> Estimates:
            estimates = estimator(groups[name])
            if agreement:
                estimates = agreement[name].corrected(estimates, chance)
            return _for_sample_size(estimates, counts[name])

        parts: dict[str, list[np.ndarray]] = {name: [] for name in groups if name != base}
        for estimator in estimators:
            against = None if base is None else estimate(estimator, base)
            for name, found in parts.items():
                own = estimate(estimator, name)
                found.append(_with_errors(own if against is None else own.plus(against, times=-1)))
        table = self.joined(
            {name: self._frame(np.concatenate(found), index) for name, found in parts.items()}
        )
        self._warn(table, counts, everyone.design_type)
        mean = float(np.average(everyone.outcome, weights=everyone.weight))
        table.attrs = {"quantity": quantity, "prob": float(self.prob), "versus": base, "mean": mean}
        if agreement:
            rates = {name: one.rate for name, one in agreement.items()}
            table.attrs["reliability"] = rates[""] if self.by is None else rates
            scale = float(np.sqrt(2 * np.mean([*rates.values()]) - 1))
            table.attrs["mean"] = CHANCE + (mean - CHANCE) / scale
        return table

    def groups(self) -> dict[str, np.ndarray]:
        """Each group's mask of tasks. Without `by`, the one group has an empty name."""
        if self.by is None:
            return {"": np.ones(self.data.n_tasks, dtype=bool)}
        labels, group = self.data.groups(self.by)
        require_given(self.data, [self.by])
        present = np.unique(group)
        limits.enforce(f"Groups of {self.by!r}", len(present), limits.GROUPS, "Cut it into fewer categories.")
        return {labels[g]: group == g for g in present}

    def base(self, names: Sequence[str]) -> str | None:
        """The group that `versus` names."""
        if self.versus is None:
            return None
        found = find(label_of(self.versus), names)
        if not found:
            raise unknown(f"group of {self.by!r}", self.versus, names)
        if len(names) < 2:
            raise InputError(
                f"{self.by!r} has one group only, so there is none to compare. Leave out `versus`."
            )
        return names[found[0]]

    def joined(self, frames: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
        """The groups' tables as one."""
        return frames[""] if self.by is None else pd.concat(frames, names=["group"])

    def _frame(self, values: np.ndarray, index: pd.Index) -> pd.DataFrame:
        """Intervals are normal or, where few respondents count, Student's t with ``G* − 1`` degrees."""
        estimate, se, clusters = values.T
        withheld = (np.isfinite(se) & (clusters < _HANDFUL)) | (np.isfinite(estimate) & (clusters == 0))
        if withheld.any():
            warn(
                "rests_on_few",
                f"{_listed(index[withheld])} rest on fewer than {_HANDFUL} respondents, on a handful of "
                "profiles, or on a level that always wins or always loses, so they have no standard error. "
                "A level may be very rare, or a few weights are huge. Merge the level, choose "
                f"another baseline, check the weights, or use {_FROM_MODEL}.",
            )
        se = np.where(withheld, np.nan, se)
        tail = (1 + self.prob) / 2
        freedom = clusters.clip(_HANDFUL, _PLENTY) - 1
        student = stdtrit(freedom, tail) * np.sqrt((freedom + 1) / freedom)
        half = np.where(clusters < _PLENTY, student, ndtri(tail)) * se
        return pd.DataFrame(
            {"estimate": estimate, "se": se, "low": estimate - half, "high": estimate + half}, index
        )

    def _warn(self, table: pd.DataFrame, respondents: Mapping[str, int], design: DesignType) -> None:
        if few := [name for name, count in respondents.items() if count < FEW_CLUSTERS]:
            who = "The study has" if self.by is None else f"{listing(few)} of {self.by!r}:"
            warn(
                "few_respondents",
                f"{who} fewer than {FEW_CLUSTERS} respondents, so clustered standard errors are likely "
                "to be too small. Quote the intervals, which allow for that.",
            )
        if design.dependent_rivals:
            warn(
                "effects_standardised",
                f"The study has {design.description}, so a difference of means is not the effect among "
                "independent profiles. These estimates are a conditional logit's, averaged over such "
                "profiles. They assume that factors do not interact and that respondents weigh them alike. "
                f"For another model's, pass its fit, as in {_FROM_MODEL}.",
            )
        if lost := missing_rows(table):
            warn(
                "effect_not_identified",
                f"The data cannot give {lost}, which are NaN: a level or a combination that they need was "
                "never shown, or never apart from another. Merge levels or groups, or choose another "
                f"baseline. If the design allows the comparison, a model can give it: {_FROM_MODEL}.",
            )


def missing_rows(table: pd.DataFrame) -> str:
    """The rows without an estimate, for a message; empty if there are none."""
    rows = table.index[table["estimate"].isna()]
    return _listed(rows) if len(rows) else ""


def _listed(rows: pd.Index) -> str:
    return listing((": ".join(row) if isinstance(row, tuple) else row for row in rows), 4)


def _for_sample_size(estimates: Estimates, respondents: int) -> Estimates:
    """With the usual small-sample factor, G / (G - 1), in the variance."""
    factor = np.sqrt(respondents / (respondents - 1)) if respondents > 1 else np.nan
    return estimates._replace(transform=estimates.transform * factor)


def _with_errors(estimates: Estimates) -> np.ndarray:
    """Each one's value, error and ``G*``. A baseline has no error, nor has what is fitted exactly."""
    se = np.sqrt(estimates.variance().clip(0))
    computed = np.isfinite(estimates.values) & (se > _EXACT * np.abs(np.nan_to_num(estimates.values)).max())
    return np.column_stack(
        np.broadcast_arrays(estimates.values, np.where(computed, se, np.nan), estimates.clusters)
    )
