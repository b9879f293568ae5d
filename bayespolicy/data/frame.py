"""Frames: the people over whom a value can be averaged, as weighted rows of covariates."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayespolicy._errors import InputError, listing, quoted, unknown
from bayespolicy._records import Record
from bayespolicy.data.labels import as_labels, number_labels, number_of

RESPONDENT = "bayespolicy.respondent"  # a covariate that says which of the known respondents a row is


@dataclass(frozen=True, eq=False)
class Frame(Record):
    """A study's sample, with a row for each task, or the cells of a population."""

    covariates: Mapping[str, np.ndarray]  # [row], coded as in `Tasks`
    categories: Mapping[str, tuple[str, ...]]
    weights: np.ndarray  # [row], with a sum of 1
    stated: tuple[str, ...] = ()  # the columns that a population's table gave; none for a sample
    unread: Mapping[str, list[str]] = field(default_factory=dict)  # its others, by a covariate they might be

    def __post_init__(self) -> None:
        object.__setattr__(self, "covariates", {name: np.asarray(x) for name, x in self.covariates.items()})
        object.__setattr__(self, "weights", np.asarray(self.weights))

    def groups(self, name: str) -> tuple[tuple[str, ...], np.ndarray]:
        """A covariate as categories: their labels, and each row's index among them."""
        if not isinstance(name, str) or name not in self.covariates:
            known = listing(other for other in self.covariates if other != RESPONDENT)
            raise InputError(
                f"{name!r} is not among the study's covariates: {known}. Pass it to the reader in "
                "`covariates`."
            )
        if name in self.categories:
            return self.categories[name], self.covariates[name]
        if name not in self._numeric_groups:
            values, index = np.unique(self.covariates[name], return_inverse=True)
            self._numeric_groups[name] = (number_labels(values), index.astype(np.int32))
        return self._numeric_groups[name]

    def holding(self, name: str, wanted: Any) -> np.ndarray:
        """The mask of rows whose covariate has one of a user's labels."""
        labels, index = self.groups(name)
        return np.isin(index, [i for label in as_labels(wanted) for i in places_of(label, labels)])

    def among(self, conditions: Mapping[str, Any] | None) -> np.ndarray:
        """The mask of rows that meet ``{covariate: label or labels}``. Some must."""
        if not isinstance(conditions, Mapping | None):
            raise InputError(f"`among` must be {{covariate: label}}, not {quoted(conditions)}.")
        mask = np.ones(len(self.weights), dtype=bool)
        for name, wanted in (conditions or {}).items():
            labels, _ = self.groups(name)
            for label in as_labels(wanted):
                if not places_of(label, labels):
                    raise unknown(f"value of {name!r}", label, labels)
            mask &= self.holding(name, wanted)
        if not (mask * self.weights).any():
            who = "cell of `population`" if self.stated else "respondent"
            raise InputError(f"No {who} matches {conditions!r}. Choose a wider group.")
        return mask

    def distinct(self, names: Sequence[str]) -> tuple[np.ndarray, np.ndarray]:
        """`distinct_rows` of some covariates."""
        return distinct_rows([self.covariates[name] for name in names], len(self.weights))

    def take(self, rows: np.ndarray, weights: np.ndarray) -> "Frame":
        """Some rows, with new weights."""
        covariates = {name: values[rows] for name, values in self.covariates.items()}
        return replace(self, covariates=covariates, weights=weights / weights.sum())

    def described(self, row: int, names: Sequence[str]) -> str:
        """Some of one row's covariates, for a message."""
        groups = {name: self.groups(name) for name in names}
        return ", ".join(f"{name} = {labels[index[row]]!r}" for name, (labels, index) in groups.items())

    def shared_with(self, sample: "Frame") -> list[str]:
        """The covariates by which its rows can be matched to a sample's."""
        return [name for name in self.covariates if name in sample.covariates]

    def completed(self, sample: "Frame", needed: Sequence[str]) -> "Frame":
        """Each cell split over the covariates that it lacks, as are the sample's rows that match it."""
        lacking = [name for name in dict.fromkeys(needed) if name not in self.covariates]
        if not lacking:
            return self
        cells, rows = self._matched(sample)
        if len(empty := np.flatnonzero(~np.isin(cells, rows[sample.weights > 0]))):
            named = [name for name in lacking if name != RESPONDENT]
            cause, remedy = "It is to be made of known respondents", "use respondents='new'"
            if len(named) == len(lacking):
                cause, remedy = f"It has no column {listing(named)}", "add that column"
            raise InputError(
                f"No respondent matches {len(empty):,} of the cells of `population`, such as "
                f"{self.described(empty[0], self.shared_with(sample))}. {cause}, so each cell must have "
                f"some. Use wider cells, or {remedy}."
            )
        examples, kind = distinct_rows([rows, *(sample.covariates[name] for name in lacking)], len(rows))
        donors = pd.DataFrame({"key": rows[examples], "row": examples})
        donors["share"] = np.bincount(kind, sample.weights) / np.bincount(rows, sample.weights)[donors["key"]]
        pairs = pd.DataFrame({"key": cells, "cell": np.arange(len(cells))}).merge(donors)
        cell, row = pairs["cell"].to_numpy(), pairs["row"].to_numpy()
        split = self.take(cell, self.weights[cell] * pairs["share"].to_numpy())
        covariates = {**split.covariates, **{name: sample.covariates[name][row] for name in lacking}}
        return replace(split, covariates=covariates, categories={**sample.categories, **self.categories})

    def carried_to(self, sample: "Frame", weights: np.ndarray) -> np.ndarray:
        """Some weights on its rows, as weights on the sample's rows that match them. The others' are lost."""
        cells, rows = self._matched(sample)
        wanted = np.bincount(cells, weights, minlength=rows.max() + 1)[rows]
        return sample.weights * wanted / np.maximum(np.bincount(rows, sample.weights)[rows], 1e-300)

    def _matched(self, sample: "Frame") -> list[np.ndarray]:
        """A number for each of its rows and for each of the sample's, which is the same where they match."""
        columns = [np.append(self.covariates[n], sample.covariates[n]) for n in self.shared_with(sample)]
        _, keys = distinct_rows(columns, len(self.weights) + len(sample.weights))
        return np.split(keys, [len(self.weights)])

    @cached_property
    def _numeric_groups(self) -> dict[str, tuple[tuple[str, ...], np.ndarray]]:
        return {}


def distinct_rows(columns: Sequence[Any], size: int) -> tuple[np.ndarray, np.ndarray]:
    """One position for each distinct row of some columns, sorted, and each row's index among them."""
    code = np.zeros(size, dtype=np.int64)
    for column in columns:
        values, index = np.unique(column, return_inverse=True)
        code = np.unique(code * len(values) + index, return_inverse=True)[1]
    return np.unique(code, return_index=True)[1], code


def places_of(label: str, labels: Sequence[str]) -> list[int]:
    """Where a user's label is among a covariate's: as it is written, or as the number would be."""
    number = number_of(label)
    spellings = [label] if np.isnan(number) else [label, *number_labels(np.array([number]))]
    return [labels.index(spelling) for spelling in spellings if spelling in labels][:1]
