"""Read a table with one row per profile."""

import re
from typing import Any

import numpy as np
import pandas as pd

from bayespolicy._errors import InputError
from bayespolicy.data.conjoint import Conjoint
from bayespolicy.data.design import Design, as_labels
from bayespolicy.data.tasks import Tasks


def _codes(column: pd.Series, order: Any = None) -> tuple[np.ndarray, list[str]]:
    codes, values = pd.factorize(column, use_na_sentinel=False)
    labels = ["" if pd.isna(v) else str(v).removesuffix(".0") for v in values]
    if order is None and isinstance(column.dtype, pd.CategoricalDtype):
        order = [str(c) for c in column.cat.categories if str(c) in labels]
    if order is None:
        order = sorted(
            set(labels) - {""}, key=lambda s: [int(x) if x.isdigit() else x for x in re.split(r"(\d+)", s)]
        )
    position = {label: i for i, label in enumerate(order)}
    return np.array([position.get(x, -1) for x in labels], dtype=np.int32)[codes], list(order)


def read(
    source: Any,
    *,
    outcome: str,
    respondent: str | None = None,
    task: str | None = None,
    profile: str | None = None,
    factors: Any = None,
    covariates: Any = (),
    weights: str | None = None,
    where: Any = None,
    none: Any = None,
    design: Design | None = None,
) -> Conjoint:
    """Read a study with one row per profile."""
    frame = source if isinstance(source, pd.DataFrame) else pd.read_csv(source, dtype=str, na_filter=False)
    for name, value in (where or {}).items():
        frame = frame[frame[name].astype(str).isin(as_labels(value))]
    rows = np.arange(len(frame))
    who, people = _codes(frame[respondent]) if respondent else (0 * rows, [])
    which, names = _codes(frame[task]) if task else (rows, [str(r) for r in rows])
    order = np.lexsort([_codes(frame[profile])[0] if profile else rows, which, who])
    sizes = np.unique(who.astype(np.int64) * len(names) + which, return_counts=True)[1]
    if np.ptp(sizes):
        raise InputError("Tasks differ in their number of profiles. Keep complete tasks.")
    grid = order.reshape(-1, sizes[0])
    is_none = np.zeros(len(frame), dtype=bool)
    for name, value in (none or {}).items():
        is_none |= frame[name].astype(str).isin(as_labels(value)).to_numpy()
    roles = {
        "outcome": outcome,
        "respondent": respondent,
        "task": task,
        "profile": profile,
        "weights": weights,
    }
    if factors is None:
        taken = {*roles.values(), *covariates, *(none or {})}
        varying = [c for c in frame if c not in taken and np.ptp(_codes(frame[c])[0][grid], axis=1).any()]
        factors = design.factors if design else varying
    coded = {f: _codes(frame[f].mask(is_none), design.levels[f] if design else None) for f in factors}
    design = design or Design({f: labels for f, (_, labels) in coded.items()})
    levels = np.stack([coded[f][0] for f in design.factors], -1).clip(0)[grid]
    y = pd.to_numeric(frame[outcome]).to_numpy(float)[grid]
    y = y[:, 0] if sizes[0] == 1 else y[:, 0].astype(int) if sizes[0] == 2 else y.argmax(1)
    first, values, categories = grid[:, 0], {}, {}
    for name in covariates:
        if pd.to_numeric(frame[name], errors="coerce").notna().all():
            values[name] = pd.to_numeric(frame[name]).to_numpy(float)[first]
        else:
            codes, labels = _codes(frame[name])
            values[name], categories[name] = codes[first], tuple(labels)
    people = people or [str(i + 1) for i in range(len(grid))]
    who = who[first] if respondent else np.arange(len(grid), dtype=np.int32)
    w = pd.to_numeric(frame[weights]).to_numpy(float)[first] if weights else None
    return Conjoint(
        Tasks(design, levels, is_none[grid], values, categories, who, len(people)),
        y,
        np.array(people, dtype=object),
        np.array(names, dtype=object)[which[first]],
        None if w is None else w / w.mean(),
        {role: name for role, name in roles.items() if name},
    )
