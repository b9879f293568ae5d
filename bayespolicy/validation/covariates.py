"""Who simulated respondents are: the distribution of their covariates."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from bayespolicy._arrays import Array
from bayespolicy._errors import InputError, require_positive, unknown
from bayespolicy.data.design import Design
from bayespolicy.data.frame import distinct_rows
from bayespolicy.data.tasks import status_quo_covariates
from bayespolicy.readers.population import WEIGHT
from bayespolicy.validation.versions import VERSION

Covariates: TypeAlias = Mapping[str, Mapping[Any, float]] | pd.DataFrame


@dataclass(frozen=True)
class JointCovariates:
    """Some covariates' joint distribution: rows of values, and each row's share."""

    values: Mapping[str, Array]
    shares: np.ndarray

    def draw(self, count: int, rng: np.random.Generator) -> dict[str, Array]:
        """A systematic sample in random order: every group has its share to within one respondent."""
        order = np.lexsort(list(self.values.values()))
        edges = np.cumsum(self.shares[order])
        # With more cells than respondents, even steps could fall in with a grid, so each is drawn afresh.
        cells = len(distinct_rows(list(self.values.values()), len(order))[0])
        ticks = (np.arange(count) + rng.random(count if cells > count else None)) / count
        rows = order[np.searchsorted(edges / edges[-1], ticks, "right")]
        rng.shuffle(rows)
        return {name: values[rows] for name, values in self.values.items()}


class Recruits(NamedTuple):
    """Sets of covariates that are independent of one another."""

    sets: tuple[JointCovariates, ...]
    categories: Mapping[str, tuple[str, ...]]

    def draw(self, count: int, rng: np.random.Generator) -> dict[str, Array]:
        """``[respondent]`` values of each covariate."""
        return {name: values for each in self.sets for name, values in each.draw(count, rng).items()}

    def replaced(self, covariates: Covariates, design: Design) -> "Recruits":
        """A user's, and any version or status quo that they lack. Each is coded as here, or as its factor."""
        factors = status_quo_covariates(design)
        kept = {VERSION, *factors}
        known = {name: design.levels[f] for name, f in factors.items() if f not in design.numeric}
        known |= self.categories
        numeric = {*factors, *(name for each in self.sets for name in each.values)} - known.keys()
        categories = {name: labels for name, labels in self.categories.items() if name in kept}

        def coded(name: str, column: pd.Series) -> np.ndarray:
            if column.isna().any():
                raise InputError(
                    f"The covariate {name!r} has missing values. Fill them in, or drop those rows."
                )
            if name in numeric or (column.dtype.kind in "fiu" and name not in known):
                numbers = pd.to_numeric(column.astype(object), errors="coerce").to_numpy(dtype=float)
                if not np.isfinite(numbers).all():
                    raise InputError(f"The covariate {name!r} is numeric, so give it finite numbers only.")
                return numbers
            categories[name] = known.get(name) or tuple(map(str, column.astype("category").cat.categories))
            for label in set(column.astype(str)) - set(categories[name]):
                raise unknown(f"value of {name!r}", label, categories[name])
            return pd.Index(categories[name]).get_indexer(pd.Index(column.astype(str))).astype(np.int32)

        sets = [
            JointCovariates({str(name): coded(str(name), column) for name, column in table.items()}, shares)
            for table, shares in _tables(covariates, WEIGHT not in {*known, *numeric})
        ]
        lacking = kept.difference(*(each.values for each in sets))
        for each in self.sets:
            if own := {name: values for name, values in each.values.items() if name in lacking}:
                sets.append(JointCovariates(own, each.shares))
        return Recruits(tuple(sets), categories)


def _tables(covariates: Covariates, weighted: bool) -> list[tuple[pd.DataFrame, np.ndarray]]:
    """Each independent set's rows, and their shares. If `weighted`, a table may be a `population`."""
    if isinstance(covariates, pd.DataFrame) and not covariates.empty:
        if not weighted or WEIGHT not in covariates or covariates.shape[1] == 1:
            return [(covariates, np.ones(len(covariates)))]
        sizes = np.array([require_positive(WEIGHT, size, zero=True) for size in covariates[WEIGHT].tolist()])
        require_positive(f"The total {WEIGHT}", sizes.sum())
        return [(covariates.drop(columns=WEIGHT), sizes)]
    if not isinstance(covariates, Mapping) or not all(isinstance(v, Mapping) for v in covariates.values()):
        raise InputError("`covariates` must be {covariate: {label: share}}, or a DataFrame of respondents.")
    tables = []
    for name, table in covariates.items():
        shares = np.array([require_positive(f"covariates[{name!r}]", p, zero=True) for p in table.values()])
        if not shares.any():
            raise InputError(f"Nobody has the covariate {name!r}. Give some label a share above 0.")
        labels = [str(label) for label in table]
        tables.append((pd.DataFrame({name: pd.Categorical(labels, labels)}), shares))
    return tables
