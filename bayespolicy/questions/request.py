"""A whole request for policies: what is asked, and how it is to be solved. A result saves one."""

from dataclasses import dataclass, replace
from typing import Any

from bayespolicy._records import Record, arguments_of
from bayespolicy.data.conjoint import Conjoint
from bayespolicy.data.products import checked_products
from bayespolicy.data.restrictions import policy_rules
from bayespolicy.inference.fitted import Fitted
from bayespolicy.policy.setting import described
from bayespolicy.questions.elections import game_question
from bayespolicy.questions.game import Game
from bayespolicy.questions.goal import Goal
from bayespolicy.questions.options import Options
from bayespolicy.questions.question import Question


@dataclass(frozen=True)
class Request(Record):
    """The arguments of `optimize` or of `minimax`."""

    aim: Goal | Game
    options: Options

    @property
    def players(self) -> list[str]:
        """Their names, in a game."""
        return [self.aim.first.name, self.aim.second.name] if isinstance(self.aim, Game) else []

    def questions(self, fit: Fitted) -> dict[str, Question]:
        """One for each group. Without groups, the one key is empty."""
        question = question_of(self.aim, fit)
        if isinstance(self.aim, Game):
            return {"": question}
        groups = self.aim.people.groups(fit)
        return {name: replace(question, electorates=(group,)) for name, group in groups.items()}

    def described(self, data: Conjoint) -> dict[str, Any]:
        """As `Result.settings` shows it to people. It is never read back."""
        options = self.options
        if isinstance(self.aim, Game):
            asked = {"analysis": "minimax", "game": _described(self.aim)}
        else:
            asked = {"analysis": "optimize", **_described_goal(self.aim, data)}
        return asked | {
            "penalty": described(options.penalty),
            "delta": options.delta,
            "solver": described(options.solver),
            "integration": options.integration,
        }


def question_of(aim: Goal | Game, fit: Fitted) -> Question:
    """Put a goal, for all its people together, or a game to a fit."""
    return aim.question(fit) if isinstance(aim, Goal) else game_question(fit, aim)


def _described_goal(goal: Goal, data: Conjoint) -> dict[str, Any]:
    """With the study's own labels. A table of rivals becomes a list of its rows, and one of their names."""
    settings = {name: _described(value) for name, value in goal.arguments.items()}
    settings["forbid"] = policy_rules(data.design, goal.constraints.forbid) or None
    if rivals := goal.market.rivals:
        products, _ = checked_products(data.tasks, rivals.table, "opponent")
        settings |= {
            "opponent": products.table(data.design).to_dict("records"),
            "opponent_names": rivals.names,
        }
        if goal.market.with_none is None and data.tasks.offers_none:
            settings["with_none"] = True
    return settings


def _described(value: Any) -> Any:
    """A record as a dict, without a `forbid` that is empty."""
    if not isinstance(value, Record):
        return value
    return {name: _described(each) for name, each in arguments_of(value).items() if name != "forbid" or each}
