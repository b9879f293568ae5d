"""A questionnaire's table, which has a row for each profile, to and from arrays."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from bayespolicy._errors import InputError, listing, quoted
from bayespolicy._text import as_written
from bayespolicy.data.blocks import ABSENT
from bayespolicy.data.design import Design, design_from_json, design_to_json, space_of
from bayespolicy.data.labels import number_labels

KEYS = ("version", "task", "profile")
RANDOMISED = "randomised"
_READ_AS_EMPTY = ("None", "NA", "N/A", "n/a", "null", "NULL")


class Questionnaire(NamedTuple):
    """Versions of equally many tasks. "None" is no profile, and has no place here."""

    design: Design
    levels: np.ndarray  # [version, task, profile, factor]
    randomised: np.ndarray  # [version, task]

    def to_frame(self) -> pd.DataFrame:
        """A factor that does not apply to a label is empty."""
        keys = np.indices(self.levels.shape[:3]).reshape(len(KEYS), -1)
        codes = space_of(self.design).held(self.levels[tuple(keys)])
        columns: dict[str, object] = dict(zip(KEYS, keys + 1, strict=True))
        for (factor, labels), own in zip(self.design.levels.items(), codes.T, strict=True):
            columns[factor] = pd.Categorical.from_codes(own, pd.Index(labels))
        frame = pd.DataFrame(columns | {RANDOMISED: self.randomised[keys[0], keys[1]].astype(int)})
        frame.attrs["design"] = design_to_json(self.design)
        return frame

    @classmethod
    def of(cls, table: pd.DataFrame, design: Design | None) -> "Questionnaire":
        """From a table whose first columns are the `KEYS`, under a fit's design or else under its own."""
        if not isinstance(table, pd.DataFrame) or table.shape[1] <= len(KEYS) or table.empty:
            raise InputError(
                "A questionnaire is a DataFrame of a version, a task, a profile and then the factors, as "
                f"`bp.questionnaire` gives, not {quoted(table)}."
            )
        keys = list(table.columns[: len(KEYS)])
        table = table.sort_values(keys)
        tasks = table.groupby(keys[:2], observed=True).size()
        shape = (tasks.index.get_level_values(0).nunique(), -1, int(tasks.max()))
        uneven = tasks.nunique() > 1 or tasks.groupby(level=0, observed=True).size().nunique() > 1
        if uneven or tasks.sum() < len(table) or table.duplicated(keys).any():
            raise InputError(
                f"The questionnaire's first columns, {listing(keys)}, must number its versions, tasks and "
                "profiles. Give every version as many tasks, and every task as many profiles, each once."
            )
        design = design or _own_design(table)
        if missing := [factor for factor in design.factors if factor not in table]:
            raise InputError(f"The questionnaire lacks the factors {listing(missing)}. Add their columns.")
        held = np.column_stack([_codes(design, factor, table[factor]) for factor in design.factors])
        levels = held.clip(0).astype(np.int32)
        if len(wrong := np.argwhere(held != space_of(design).held(levels))):
            row, f = wrong[0]
            raise InputError(
                f"In the questionnaire, {design.factors[f]!r} must be empty just where it does not apply. "
                f"Mend the row that starts with {listing(table[keys].iloc[row])}."
            )
        marks = table[RANDOMISED].to_numpy() != 0 if RANDOMISED in table else np.ones(len(table), dtype=bool)
        return cls(design, levels.reshape(*shape, len(design.factors)), marks.reshape(shape)[..., 0])


def in_layout(levels: np.ndarray, layout: tuple[bool, ...]) -> np.ndarray:
    """``[..., profile, factor]`` levels by alternative, with zeros for those that are "none"."""
    placed = np.zeros((*levels.shape[:-2], len(layout), levels.shape[-1]), dtype=np.int32)
    placed[..., np.logical_not(layout), :] = levels
    return placed


def _own_design(table: pd.DataFrame) -> Design:
    """The one that it was made from or, once a file has lost that, all the levels that it shows."""
    if "design" in table.attrs:
        return design_from_json(table.attrs["design"])
    factors = table.columns[len(KEYS) :].drop(RANDOMISED, errors="ignore")
    return Design({str(factor): _labels(pd.Categorical(table[factor])) for factor in factors})


def _labels(column: pd.Categorical) -> list[str]:
    """pandas reads whole numbers as floats where some cells are empty."""
    found = column.categories
    return list(
        number_labels(found.to_numpy()) if found.dtype.kind == "f" else (as_written(str(x)) for x in found)
    )


def _codes(design: Design, factor: str, column: pd.Series) -> np.ndarray:
    """A level such as "None", which pandas reads from a file as an empty cell, is taken back."""
    cells = pd.Categorical(column).remove_unused_categories()
    known = design.levels[factor]
    spelled = zip(map(str, cells.categories), _labels(cells), strict=True)
    codes = [space_of(design).level_index(factor, x if x in known else plain) for x, plain in spelled]
    lost = [i for i, label in enumerate(known) if label in _READ_AS_EMPTY and i not in codes]
    applies = space_of(design).applies[:, design.factor_index(factor)].all()
    return np.array([*codes, lost[0] if len(lost) == 1 and applies else ABSENT])[cells.codes]
