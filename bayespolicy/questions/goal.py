"""What a lone policy is for: its people, its market and its constraints."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np

from bayespolicy._errors import InputError
from bayespolicy._records import Record, arguments_of
from bayespolicy.data.amounts import cell_amounts, root_mean_square
from bayespolicy.data.design import Design, space_of
from bayespolicy.data.restrictions import joint_factors, regrouped, widened
from bayespolicy.inference.fitted import Fitted
from bayespolicy.policy.contest import Contest
from bayespolicy.questions.constraints import Constraints
from bayespolicy.questions.layouts import layout_warnings, program_for, structure_of
from bayespolicy.questions.market import Market
from bayespolicy.questions.people import Electorate, People
from bayespolicy.questions.question import Question, outcome_sd


@dataclass(frozen=True, eq=False)
class Goal(Record):
    """What `optimize` is asked. A setting is a field of one of its three records, under the user's name."""

    people: People = field(default_factory=People)
    market: Market = field(default_factory=Market)
    constraints: Constraints = field(default_factory=Constraints)

    @classmethod
    def of(cls, arguments: Mapping[str, Any]) -> "Goal":
        """From those of a user's arguments that are its settings."""

        def filled(record: Any) -> Any:
            return record(
                **{each.name: arguments[each.name] for each in fields(record) if each.name in arguments}
            )

        return cls(filled(People), filled(Market), filled(Constraints))

    @property
    def arguments(self) -> dict[str, Any]:
        """The inverse of `of`."""
        return arguments_of(self.people) | arguments_of(self.market) | arguments_of(self.constraints)

    @property
    def given(self) -> list[str]:
        """The names of the arguments that were given."""
        named = self.arguments | {"forbid": self.constraints.forbid or None}
        named["respondents"] = None if self.people.respondents == "new" else "known"
        return [name for name, value in named.items() if value is not None]

    def scale(self, design: Design) -> float:
        """The root mean square of any margin under the reference, which multiplies a default strength."""
        if self.market.margin is None:
            return 1.0
        own = self.constraints.own_design(design)
        scale = root_mean_square(self.market.margin, own, self.constraints.cells(own))
        if not scale:
            raise InputError("`margin` is 0 for every profile that is allowed. Give it amounts, or a `base`.")
        return scale

    def design(self, study: Design) -> Design:
        """The study's design, with the blocks of both the policy and its opponents."""
        return regrouped(self.constraints.own_design(study), joint_factors(self.market.distribution))

    def question(self, fit: Fitted, group: Electorate | None = None) -> Question:
        """The question of finding the policy, for all its people together or for a `group` of them."""
        own = self.constraints.own_design(fit.data.design)
        design = self.design(fit.data.design)
        reference = self.constraints.cells(design)
        budget = self.constraints.spending_limit(design, reference)
        return replace(self.around(fit, design, reference, group), budget=budget, own_designs=(own,))

    def of_groups(self, fit: Fitted, whole: Question) -> dict[str, Question]:
        """Each group's question, given that for everybody. With labels, each has its own line-ups."""
        groups = self.people.groups(fit)
        if self.people.by is not None and whole.design.labelled_by is not None:
            return {name: self.question(fit, group) for name, group in groups.items()}
        return {name: replace(whole, electorates=(group,)) for name, group in groups.items()}

    def around(
        self, fit: Fitted, design: Design, reference: np.ndarray, group: Electorate | None = None
    ) -> Question:
        """The question of valuing policies near some ``[cell]`` probabilities of a design."""
        people = group or self.people.electorate(fit)
        competitors = self.market.competitors(fit, people)
        program = program_for(fit, competitors.size, competitors.none)
        margin = self.market.margin
        opponents = self.market.opponents(
            fit, people, design, competitors.opponents, reference @ space_of(design).cell_levels
        )
        contest = Contest(
            others=opponents.cells,
            decisiveness=np.ones(1),
            link=program.link,
            opponents=competitors.opponents,
            none=competitors.none,
            primaries=(),
            rivals=competitors.size - 1 - competitors.opponents,
            margin=None if margin is None else cell_amounts(margin, design, reference),
            lineups=opponents.lineups,
            cell_labels=None if opponents.lineups is None else space_of(design).cell_labels,
        )
        typical_margin = 1.0 if margin is None else root_mean_square(margin, design, reference)
        return Question(
            contest=contest,
            reference=reference[None],
            electorates=(people,),
            program=replace(program, status_quo=competitors.status_quo),
            structure=structure_of(fit, program),
            design=widened(design, opponents.distribution),
            unit=outcome_sd(fit.data) * (typical_margin or 1.0),
            rivals=competitors.rivals,
            warnings=(
                *competitors.warnings,
                *opponents.warnings,
                *layout_warnings(program, competitors.size),
            ),
        )
