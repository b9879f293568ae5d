"""From the factors' columns to their levels and the design."""

import itertools
import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bayespolicy._errors import InputError, listing
from bayespolicy.data import limits
from bayespolicy.data.design import Design, labelled, space_of
from bayespolicy.data.labels import meaning
from bayespolicy.data.log import Log, counted
from bayespolicy.readers.column import Column
from bayespolicy.readers.dummies import exclusive_pairs
from bayespolicy.readers.inferring.assignment import settle, without_copies
from bayespolicy.readers.inferring.empty_cells import refuse_hiding_codes
from bayespolicy.readers.inferring.evidence import Evidence
from bayespolicy.readers.inferring.own_levels import settle_labelled
from bayespolicy.readers.layout import Layout
from bayespolicy.readers.missing import refuse_codes
from bayespolicy.readers.numeric import MOST_LEVELS, are_numbers, as_numeric, with_numeric
from bayespolicy.readers.request import Request

_SPREADSHEET_ERROR = re.compile(r"#(N/A|REF!|VALUE!|DIV/0!|NAME\?|NUM!|NULL!)")


def design_and_levels(
    columns: Sequence[Column],
    label: str | None,
    applies: np.ndarray,
    layout: Layout,
    random: np.ndarray,
    request: Request,
) -> tuple[Design, np.ndarray, np.ndarray | None]:
    """The design, and the ``[task, alternative, factor]`` levels, with -1 where there is none.

    Last come the numeric factors' exact values, if any lies between levels.
    """
    design, numeric, log = request.design, request.numeric, request.log
    given = design is not None
    if not given:
        refuse_hiding_codes(columns)
    owners = next((column.codes for column in columns if column.name == label), 0)
    numbers = {
        c.name: as_numeric(c, numeric[c.name], design, log, owners) for c in columns if c.name in numeric
    }
    factors = [numbers[c.name].column if c.name in numbers else _as_factor(c, design, log) for c in columns]
    for column in (c for c in columns if c.name in numbers):
        factor = numbers[column.name]
        if factor.is_grouped:  # otherwise a stray code shows as a rare level
            refuse_codes(column, factor.exact[column.codes >= 0])
        _warn_of_one_level(factor.column, log)
    if design is None:
        stated = request.given["dummies"] is not None
        forbid = [] if stated else exclusive_pairs([column.take(random) for column in factors], log)
        design = Design({column.name: column.labels for column in factors}, forbid=forbid)
    design = with_numeric(design, numbers, random, log)
    exact = None
    if any(factor.is_grouped for factor in numbers.values()):
        exact = np.stack([factor.exact for factor in numbers.values()], axis=-1)
    codes = np.stack([column.codes for column in factors], axis=-1)
    if label is not None:
        design = labelled(design, label, next(column.labels for column in factors if column.name == label))
    drawn = np.where(layout.real[..., None] & random[:, None, None], codes, -1)
    if given:
        _require_possible(design, drawn, layout)
    drawn, respondent = drawn[random], layout.respondent.take(random).used().codes
    evidence = Evidence(list(np.moveaxis(drawn, -1, 0)), design.sizes, respondent)
    if label is None:
        design = settle(design, without_copies(design, evidence, log), log, given=given)
    else:
        measured = [name in numbers and numbers[name].is_grouped for name in design.factors]
        design = settle_labelled(design, evidence, drawn, applies[random], measured, log, given=given)
        _require_applying(design, codes, applies, layout)
    return design, codes, exact


def _as_factor(column: Column, design: Design | None, log: Log) -> Column:
    if design is None or column.name not in design.levels:
        column = column.merged(log, meaning).sorted()
        _check_levels(column, log)
        return column
    column = column.sorted()
    each = replace(column, codes=np.arange(len(column.labels)))
    declared = each.under(design.levels[column.name], "level", "design")
    meant = declared.cells()
    for level in dict.fromkeys(meant[meant != column.labels]):
        spellings = column.labels[meant == level]
        if len(spellings) == 1:
            log.note(f"In {column.name!r}, read {spellings[0]!r} as the design's {level!r}.")
        else:
            log.warn(
                "merged_levels",
                f"In {column.name!r}, merged {listing(spellings)} into {level!r}: they spell the same level.",
            )
    return replace(declared, codes=column.spread(declared.codes, np.int32(-1)))


def _check_levels(column: Column, log: Log) -> None:
    """Point out inferred levels that are probably none."""
    labels = column.labels[: limits.LEVELS]
    _warn_of_one_level(column, log)
    if len(labels) > MOST_LEVELS and are_numbers(column.labels):
        log.note(
            f"The factor {column.name!r} has {len(column.labels):,} different numbers, and each is taken as "
            f"a level with an effect of its own. For one slope, pass numeric=[{column.name!r}]. To keep them "
            "as levels, list them in `design`."
        )
    if (errors := list(filter(_SPREADSHEET_ERROR.fullmatch, labels))) and not column.codes_stated:
        raise InputError(
            f"In {column.name!r}, {listing(errors)} looks like a spreadsheet's error. Correct those cells, "
            f"or pass `missing={errors}`. If it is a level, pass `missing={{{column.name!r}: []}}`."
        )


def _warn_of_one_level(column: Column, log: Log) -> None:
    if len(column.labels) == 1:
        log.warn(
            "one_level",
            f"The factor {column.name!r} has one level only, {column.labels[0]!r}, so it has no effect to "
            "estimate. Leave it out of `factors`.",
        )


def _require_possible(design: Design, codes: np.ndarray, layout: Layout) -> None:
    space = space_of(design)
    for block, label in itertools.product(space.blocks, range(len(space.applies))):
        # The code -1, of a factor that is hidden or does not apply, stands for any level.
        possible = np.zeros([design.sizes[f] + 1 for f in block.factors], dtype=bool)
        possible[tuple(block.cells[space.assigned.cells[label, block.span] > 0].T)] = True
        for axis in range(possible.ndim):
            np.moveaxis(possible, axis, 0)[-1] = possible.any(axis)
        bad = ~possible[tuple(codes[..., f] for f in block.factors)] & (space.labels_of(codes) == label)
        if bad.any():
            task, side = np.argwhere(bad)[0]
            names = [
                (design.factors[f], codes[task, side, f])
                for f in dict.fromkeys([space.label, *block.factors])
                if f is not None and codes[task, side, f] >= 0
            ]
            shown = " with ".join(f"{name!r} = {design.levels[name][level]!r}" for name, level in names)
            raise InputError(
                f"The data contradict `design`: {layout.name(task)} shows {shown}, which it forbids or gives "
                f"probability 0 ({counted(int(bad.sum()), 'such profile')}). Correct the design or the data."
            )


def _require_applying(design: Design, codes: np.ndarray, applies: np.ndarray, layout: Layout) -> None:
    """An empty cell would pass for the first level, if the design had its factor apply."""
    lacking = space_of(design).applying(codes.clip(0)) & layout.real[..., None] & ~applies
    for task, side, f in np.argwhere(lacking):
        label = design.levels[str(design.labelled_by)][space_of(design).labels_of(codes[task, side])]
        raise InputError(
            f"{design.factors[f]!r} is always empty for {label!r}, but the design has it apply. Give it None "
            "there in `design`, or mark some of that label's tasks as `randomised`."
        )
