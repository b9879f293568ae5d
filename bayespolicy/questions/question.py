"""A question put to a fit, with all labels turned into arrays."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from bayespolicy._errors import InputError, WarningRecord
from bayespolicy.data.amounts import (
    Budget,
    Margin,
    cell_amounts,
    least_cost,
    require_amounts,
    root_mean_square,
)
from bayespolicy.data.design import Design, space_of
from bayespolicy.data.products import Products, includes_none, read_products
from bayespolicy.data.restrictions import holds
from bayespolicy.inference.fit import Fit
from bayespolicy.policy.contest import Contest
from bayespolicy.policy.factoring import ProductGeometry
from bayespolicy.policy.penalties import Penalty
from bayespolicy.policy.problem import Geometry, OwnBlocks, members_of
from bayespolicy.policy.spending import SpendingLimit
from bayespolicy.programs.program import Program
from bayespolicy.programs.structure import Structure
from bayespolicy.questions.layouts import as_shown, layout_warnings, structure_of
from bayespolicy.questions.options import outcome_sd
from bayespolicy.questions.people import electorate_among
from bayespolicy.uncertainty.population import Electorate


@dataclass(frozen=True)
class Question:
    """Who competes, before whom, and from what reference."""

    contest: Contest
    reference: np.ndarray  # [player, cell]
    electorates: tuple[Electorate, ...]
    structure: Structure
    unit: float  # the outcome's standard deviation times any typical margin: the scale of errors
    staged: bool = False  # the model is told which contests are primaries
    design: Design = field(kw_only=True)  # whose cells the arrays are: the study's, or it with merged blocks
    rivals: Products | None = None
    budget: SpendingLimit | None = None
    own_designs: tuple[Design, ...] = ()  # each player's policy is independent across the blocks of its own
    program: Program | None = None  # on the tasks that are asked about, if not the fit's own

    @property
    def is_probability(self) -> bool:
        """Whether the value is one, so that its intervals are built on the logit scale."""
        return self.contest.link == "logit" and self.contest.margin is None

    @property
    def warnings(self) -> list[WarningRecord]:
        """About asking the program for tasks of another form than the study's."""
        size = 1 + self.contest.opponents + self.contest.rivals
        return [] if self.program is None else layout_warnings(self.program, size)

    def geometry(self, penalty: Penalty) -> Geometry:
        """The policies that may be chosen, with a penalty on them."""
        blocks = space_of(self.design).cell_blocks
        given = (self.reference, blocks, members_of(blocks), penalty, self.budget)
        if all(len(space_of(own).blocks) == len(space_of(self.design).blocks) for own in self.own_designs):
            return Geometry(*given)
        players = (
            OwnBlocks(
                holds(self.design, own), space_of(own).cell_blocks, members_of(space_of(own).cell_blocks)
            )
            for own in self.own_designs
        )
        return ProductGeometry(*given, players=tuple(players))


def against_opponent(
    fit: Fit,
    reference: np.ndarray,
    opponent: Any,
    among: Mapping[str, Any] | None,
    *,
    with_none: bool | None = None,
    margin: Margin | None = None,
    budget: Budget | None = None,
    design: Design | None = None,
) -> Question:
    """The question of `optimize` and `evaluate`. The reference is over the cells of `design`, or the study's.

    The opponent is a user's distribution or table of products, or `Products` that have been read already.
    """
    require_amounts(margin, budget)
    program = fit._program
    design = design or fit.data.design
    rivals = (
        read_products(fit.data.tasks, opponent, "opponent") if isinstance(opponent, pd.DataFrame) else None
    )
    rivals = opponent if isinstance(opponent, Products) else rivals
    opponents = program.layout.count(False) - 1 if rivals is None else 0
    none = True in program.layout
    if with_none is not None or rivals is not None:
        none = includes_none(program.offers_none, with_none)
    size = 1 + (opponents if rivals is None else len(rivals.levels))
    usual = (size, none) == (program.layout.count(False), True in program.layout)
    if none and True not in program.layout:  # only some tasks offered it
        program = as_shown(fit, size, True) or as_shown(fit, None, True) or program
    elif not usual and not program.model.vetted:  # it may treat the study's other tasks otherwise
        program = as_shown(fit, size, none) or program
    if opponent is not None and not opponents and not (rivals is not None and program.outcome.compares):
        raise InputError(
            "Each task of this study shows one profile, so there is no opponent. Leave `opponent` out."
        )
    if program.outcome.compares and not (opponents or none or rivals):
        raise InputError(
            "Without 'none', nothing competes with this study's one profile. Leave `with_none` out, or give "
            "`opponent` a table of rivals."
        )
    contest = Contest(
        others=space_of(design).distribution(opponent if rivals is None else None, what="opponent")[None],
        decisiveness=np.ones(1),
        link=program.link,
        opponents=opponents,
        none=none,
        primaries=(),
        rivals=0 if rivals is None else len(rivals.levels),
        margin=None if margin is None else cell_amounts(margin, design),
    )
    typical_margin = 1.0 if margin is None else root_mean_square(margin, design, reference)
    return Question(
        contest,
        reference[None],
        (electorate_among(fit, among),),
        structure_of(fit, program),
        outcome_sd(fit.data) * (typical_margin or 1.0),
        design=design,
        rivals=rivals,
        budget=None if budget is None else _spending_limit(budget, design, reference),
        program=program,
    )


def _spending_limit(budget: Budget, design: Design, reference: np.ndarray) -> SpendingLimit:
    least_cost(budget, design, reference)  # it refuses a budget that nothing meets
    return SpendingLimit.of(
        cell_amounts(budget, design), budget.at_most, reference, space_of(design).cell_blocks
    )
