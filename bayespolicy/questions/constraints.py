"""The constraints: which profiles a policy may use, what it may spend, and where its penalty is centred."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayespolicy._records import Record
from bayespolicy.data.amounts import Budget, cell_amounts, least_cost, require_amounts
from bayespolicy.data.declared import listed_rules
from bayespolicy.data.design import Design, space_of
from bayespolicy.data.restrictions import (
    Forbidden,
    joint_factors,
    label_tie,
    policy_reference,
    policy_rules,
    regrouped,
)
from bayespolicy.data.space import Distribution
from bayespolicy.policy.spending import SpendingLimit
from bayespolicy.questions.people import with_lists


@dataclass(frozen=True, eq=False)
class Constraints(Record):
    """What binds one policy."""

    allow: Mapping[str, Any] | None = None
    forbid: Forbidden | None = ()
    reference: Distribution | None = None
    budget: Budget | None = None

    def __post_init__(self) -> None:
        require_amounts(None, self.budget)
        object.__setattr__(self, "allow", with_lists(self.allow))
        object.__setattr__(self, "forbid", tuple(map(with_lists, listed_rules(self.forbid))))

    def ties(self, design: Design) -> Sequence[Iterable[str]]:
        """The sets of factors that the policy must draw together."""
        return [
            *policy_rules(design, self.forbid),
            *joint_factors(self.reference),
            label_tie(design, self.allow),
        ]

    def own_design(self, design: Design) -> Design:
        """The design with the blocks across which the policy is independent."""
        return regrouped(design, self.ties(design))

    def cells(self, design: Design) -> np.ndarray:
        """``[cell]``: the reference, which is 0 on whatever is ruled out. The design must hold the `ties`."""
        cells = policy_reference(design, self.allow, policy_rules(design, self.forbid), self.reference)
        if self.budget is not None:
            least_cost(self.budget, design, cells)  # it refuses a budget that nothing meets
        return cells

    def spending_limit(self, design: Design, cells: np.ndarray) -> SpendingLimit | None:
        """The budget, as the solvers take it."""
        if self.budget is None:
            return None
        amounts = cell_amounts(self.budget, design, cells)
        return SpendingLimit.of(amounts, self.budget.at_most, cells, space_of(design).cell_blocks)
