"""A whole request for policies: what is asked, and how it is to be solved. A result saves one."""

from dataclasses import dataclass, replace
from typing import Any

from bayespolicy._records import Record, arguments_of
from bayespolicy.data.conjoint import Conjoint
from bayespolicy.data.frame import Frame
from bayespolicy.data.products import checked_products
from bayespolicy.data.restrictions import policy_rules
from bayespolicy.inference.fitted import Fitted
from bayespolicy.policy.setting import described
from bayespolicy.questions.elections import game_question
from bayespolicy.questions.game import Game, game_people
from bayespolicy.questions.goal import Goal
from bayespolicy.questions.options import Options
from bayespolicy.questions.people import People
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
        """One for each group, from the fit for its people. Without groups, the one key is empty."""
        question = question_of(self.aim, fit)
        return {"": question} if isinstance(self.aim, Game) else self.aim.of_groups(fit, question)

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


def people_of(aim: Goal | Game) -> People:
    """Those whom a goal is for, or who vote in a game."""
    return aim.people if isinstance(aim, Goal) else game_people(aim)


def with_population_read(aim: Goal | Game, data: Conjoint) -> Goal | Game:
    """The same, with its people as `People.read` gives them."""
    people = people_of(aim).read(data)
    if isinstance(aim, Goal):
        return replace(aim, people=people)
    return replace(aim, population=people.population)


def question_of(aim: Goal | Game, fit: Fitted) -> Question:
    """Put a goal, for all its people together, or a game to a fit."""
    return aim.question(fit) if isinstance(aim, Goal) else game_question(fit, aim)


def _described_goal(goal: Goal, data: Conjoint) -> dict[str, Any]:
    """With the study's own labels. A table of rivals becomes a list of its rows, and one of their names."""
    settings = _described_arguments(goal.arguments)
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
    """A record as a dict, and a population by its size and its columns."""
    if isinstance(value, Frame):
        return {"cells": len(value.weights), "columns": value.stated}
    return _described_arguments(arguments_of(value)) if isinstance(value, Record) else value


def _described_arguments(arguments: dict[str, Any]) -> dict[str, Any]:
    """Without those that are seldom given, where they are not."""
    unset: dict[str, Any] = {"forbid": [(), []], "population": [None], "respondents": ["new"]}
    return {name: _described(each) for name, each in arguments.items() if each not in unset.get(name, ())}
