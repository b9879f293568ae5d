"""Profiles that a user describes, whose numeric factors may lie between the levels."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from bayespolicy._errors import InputError, WarningRecord
from bayespolicy.data.design import Design
from bayespolicy.data.labels import label_of
from bayespolicy.data.numeric import is_number, values_of
from bayespolicy.data.tasks import Tasks, shows_factor

_NAMED = 5  # values in a warning


def exact_values(design: Design, factor: str, cells: Sequence[Any]) -> np.ndarray:
    """A numeric factor's values, from numbers, its levels' labels, or other labels such as ``$1.50``."""
    known = dict(zip(design.levels[factor], design.numeric[factor], strict=True))
    labels = [label_of(cell) for cell in cells]
    new = [x for x, cell in zip(labels, cells, strict=True) if x not in known and not is_number(cell)]
    if new:
        # The levels' own labels settle the unit and the decimal mark, where they spell their values.
        spelled = [label for label, value in known.items() if _spells(factor, label, value)]
        bare = {label: values_of(factor, [label], {})[0] for label in new if label.replace(".", "").isdigit()}
        known |= dict(zip(new, values_of(factor, [*new, *spelled], bare), strict=False))
    values = np.array([c if is_number(c) else known[x] for x, c in zip(labels, cells, strict=True)], float)
    if not np.isfinite(values).all():
        raise InputError(f"The numeric factor {factor!r} is missing or infinite. Give it a number.")
    return values


def range_warnings(tasks: Tasks, values: Mapping[str, Any], slack: float = 1e-9) -> list[WarningRecord]:
    """A warning for each numeric factor with `values` outside the range that a study's tasks showed.

    They may exceed it by the share `slack` of its length.
    """
    records = []
    for factor, asked in values.items():
        shown = tasks.numeric[factor][shows_factor(tasks, factor)]
        if not shown.size:
            continue
        low, high = shown.min(), shown.max()
        allowance = slack * (high - low)
        outside = [x for x in np.unique(asked) if not low - allowance <= x <= high + allowance]
        if outside:
            text = (
                f"{factor!r} is taken at {', '.join(f'{x:g}' for x in outside[:_NAMED])}"
                f"{' and more' * (len(outside) > _NAMED)}, outside the range of {low:g} to {high:g} that "
                "respondents saw. What the model predicts there is an extrapolation."
            )
            records.append(WarningRecord("outside_range", text))
    return records


def _spells(factor: str, label: str, value: float) -> bool:
    try:
        return bool(values_of(factor, [label], {})[0] == value)
    except InputError:
        return False
