"""A question about policies, as it is put to one fit: with all labels turned into arrays."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from bayespolicy._errors import WarningRecord
from bayespolicy.data.conjoint import Conjoint, task_weights
from bayespolicy.data.design import Design, space_of
from bayespolicy.data.products import Products
from bayespolicy.data.restrictions import holds
from bayespolicy.data.tasks import outcome_kind, usual_layout
from bayespolicy.policy.contest import Contest
from bayespolicy.policy.factoring import ProductGeometry
from bayespolicy.policy.penalties import Penalty
from bayespolicy.policy.problem import Geometry, OwnBlocks
from bayespolicy.policy.spending import SpendingLimit
from bayespolicy.programs.program import Program
from bayespolicy.programs.structure import Structure
from bayespolicy.questions.people import Electorate


@dataclass(frozen=True, kw_only=True)
class Question:
    """Who competes, before whom, and from what reference."""

    contest: Contest
    reference: np.ndarray  # [player, cell]
    electorates: tuple[Electorate, ...]
    program: Program  # on the tasks that are asked about
    structure: Structure
    design: Design  # whose cells the arrays are: the study's, or it with merged blocks
    unit: float  # the outcome's standard deviation times any typical margin: the scale of errors
    staged: bool = False  # the model is told which contests are primaries
    rivals: Products | None = None
    budget: SpendingLimit | None = None
    own_designs: tuple[Design, ...] = ()  # each player's policy is independent across the blocks of its own
    warnings: tuple[WarningRecord, ...] = ()
    pooled: np.ndarray | None = None  # [player, cell]: the answer for everybody, if this is for one group
    # By side. The question's copies for other groups share them.
    last_nodes: dict[int, Any] = field(default_factory=dict)

    @property
    def is_probability(self) -> bool:
        """Whether the value is one, so that its intervals are built on the logit scale."""
        return self.contest.link == "logit" and self.contest.margin is None

    def meets_the_labels_of(self, other: "Question") -> bool:
        """Whether the two have the same line-ups, or neither has any."""
        return all(map(np.array_equal, *(each.contest.lineups or [None] for each in (self, other))))

    def geometry(self, penalty: Penalty) -> Geometry:
        """The policies that may be chosen, with a penalty on them."""
        space = space_of(self.design)
        given = (self.reference, space.cell_blocks, penalty, self.budget)
        if all(len(space_of(own).blocks) == len(space.blocks) for own in self.own_designs):
            return Geometry(*given)
        players = (OwnBlocks(holds(self.design, own), space_of(own).cell_blocks) for own in self.own_designs)
        return ProductGeometry(*given, players=tuple(players))


def outcome_sd(data: Conjoint) -> float:
    """The standard deviation of a profile's outcome. For choices, in the usual task: 0.5 for pairs."""
    if outcome_kind(data.tasks).compares:  # one of them wins, or in a tie each wins half the time
        share = 1 / len(usual_layout(data.tasks))
        variance = share * (1 - share)
    else:
        variance = float(np.cov(data.outcome, aweights=task_weights(data), ddof=0))
    return float(f"{np.sqrt(variance):.12g}") or 1.0
