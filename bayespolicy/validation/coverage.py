"""Bias, error and coverage of replications, against their truth.

Over ``n`` replications, a coverage ``c`` has the Monte Carlo standard error ``√(c (1 − c) / n)``.

References
----------
Morris, White and Crowther (2019). Using simulation studies to evaluate statistical methods. Statistics in
Medicine 38(11), 2074-2102.
"""

import warnings
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
import xarray as xr

from bayespolicy._errors import InputError
from bayespolicy.quantities.policies.result import Result
from bayespolicy.results.storage import unique_names
from bayespolicy.results.tables import summaries
from bayespolicy.validation.checkpoints import Checkpoint, Key

COLUMNS = [
    *("estimate", "delta_se", "delta_low", "delta_high"),
    *("posterior_mean", "posterior_sd", "posterior_low", "posterior_high"),
]
_ONE_INTERVAL = {"se": "delta_se", "low": "delta_low", "high": "delta_high"}
_ROUNDING = 1e-9  # by which an interval may miss a truth that it was meant to equal


def every_row(answer: Result | pd.DataFrame, prob: float | None) -> pd.DataFrame:
    """A table, or all a result's summaries, with one name for each entry and its ``quantity`` in a column."""
    if isinstance(answer, pd.DataFrame):
        return _rows_of_table(answer, prob)
    parts = []
    names = []
    for name, table in summaries(answer, prob or 0.95).items():
        keys = [key if isinstance(key, tuple) else (key,) for key in table.index]
        owners = [key[-1] if name == "value" else name for key in keys]
        inside = [key[:-1] if name == "value" else (*key[:-2], f"{key[-2]}: {key[-1]}") for key in keys]
        names += [f"{q}[{', '.join(rest)}]" if rest else q for q, rest in zip(owners, inside, strict=True)]
        parts.append(table[COLUMNS].reset_index(drop=True).assign(quantity=owners))
    return pd.concat(parts).set_axis(unique_names(names))


def has_one_interval(answer: object) -> bool:
    """Whether it is a table such as the effects from the data, or the debiased values."""
    return isinstance(answer, pd.DataFrame) and {"estimate", *_ONE_INTERVAL} <= {*answer.columns}


def _rows_of_table(table: pd.DataFrame, prob: float | None) -> pd.DataFrame:
    """A lone interval is taken for the Delta method's."""
    if prob not in (None, stated := table.attrs.get("prob", prob)):
        raise InputError(f"`analysis` gives intervals of {stated}, and `prob` is {prob}. Give both the same.")
    quantity = str(table.attrs.get("quantity", "estimate"))
    keys = [key if isinstance(key, tuple) else (key,) for key in table.index]
    names = [f"{quantity}[{', '.join(map(str, key))}]" for key in keys]
    rows = pd.DataFrame(table).rename(columns=_ONE_INTERVAL).reindex(columns=COLUMNS)
    return rows.assign(quantity=quantity).set_axis(unique_names(names))


def coverage_table(
    checkpoints: Mapping[Key, Checkpoint], targets: pd.DataFrame, sizes: Sequence[int], replications: int
) -> xr.Dataset:
    """Score the replications. An interval that is NaN covers nothing; a failure is only counted."""
    grid = [[checkpoints[size, number] for number in range(replications)] for size in sizes]
    blank = [np.nan] * len(COLUMNS)
    runs = ("respondents", "replication")
    values = np.array(
        [[[r["rows"].get(entry, blank) for entry in targets.index] for r in row] for row in grid]
    )
    column = dict(zip(COLUMNS, np.moveaxis(values, -1, 0), strict=True))
    intervals = {
        "se": [column["delta_se"], column["posterior_sd"]],
        "low": [column["delta_low"], column["posterior_low"]],
        "high": [column["delta_high"], column["posterior_high"]],
    }
    warned = np.array([["\n".join(r["warnings"]) for r in row] for row in grid], dtype=object)
    data = xr.Dataset(
        {
            "truth": ("entry", targets["truth"].to_numpy(dtype=float)),
            "estimate": ((*runs, "entry"), column["estimate"]),
            "posterior_mean": ((*runs, "entry"), column["posterior_mean"]),
            **{name: ((*runs, "entry", "interval"), np.stack(both, -1)) for name, both in intervals.items()},
            "error": (runs, [[r["error"] for r in row] for row in grid]),
            "warnings": (runs, warned),
        },
        {
            "respondents": list(sizes),
            "replication": np.arange(replications),
            "seed": ("replication", [r["seed"] for r in grid[0]]),
            "entry": list(targets.index),
            "quantity": ("entry", list(targets["quantity"])),
            "interval": ["delta", "posterior"],
        },
    )
    ran = data["error"] == ""
    miss = data["estimate"] - data["truth"]
    covered = (data["low"] - _ROUNDING <= data["truth"]) & (data["truth"] <= data["high"] + _ROUNDING)
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # if all failed, a figure is NaN
        coverage = covered.where(ran & data["truth"].notnull()).mean("replication")
        return data.assign(
            covered=covered,
            bias=miss.mean("replication"),
            rmse=(miss**2).mean("replication") ** 0.5,
            spread=data["estimate"].std("replication", ddof=1),
            mean_se=data["se"].mean("replication"),
            width=(data["high"] - data["low"]).mean("replication"),
            coverage=coverage,
            coverage_error=(coverage * (1 - coverage) / ran.sum("replication")) ** 0.5,
            undefined=data["low"].isnull().where(ran).mean("replication"),
            failed=(~ran).sum("replication"),
            warned=(data["warnings"] != "").sum("replication"),
        )
