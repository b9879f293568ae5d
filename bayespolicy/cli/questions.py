"""From settings to the arguments of a question. Each is checked here, since the fit may take long."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

import bayespolicy as bp
from bayespolicy._errors import InputError
from bayespolicy.cli.options import names_in
from bayespolicy.cli.reading import called, having, joint
from bayespolicy.cli.study import Study
from bayespolicy.cli.study_file import path_of
from bayespolicy.data.amounts import level_amounts
from bayespolicy.data.conjoint import sample_frame, tasks_among
from bayespolicy.data.design import space_of
from bayespolicy.data.products import checked_products, common_status_quo, includes_none
from bayespolicy.questions.elections import game_designs, reference_and_field
from bayespolicy.questions.goal import Goal
from bayespolicy.questions.options import checked_penalty
from bayespolicy.questions.people import require_few_groups
from bayespolicy.readers.population import read_population
from bayespolicy.readers.products import product_table


def penalty_of(study: Study, data: "bp.Conjoint", question: Mapping[str, Any]) -> Any:
    """The penalty, or its class if the strength is to be tuned."""
    kind = getattr(bp, study.get("penalty", "kl").upper())
    arguments = study.given(["strength", "radius"])
    if len(arguments) > 1:
        raise InputError("Give either a strength or a radius, not both.")
    if arguments.get("strength") == "auto":
        return kind
    if "folds" in study:
        raise InputError("`folds` serves only --strength auto. Leave it out.")
    usual = checked_penalty(None, data, Goal.of(question).scale(data.design))
    return kind(**arguments or {"strength": usual.strength})


def solver_of(study: Study) -> Any:
    """The solver."""
    name = study.get("solver", "default")
    kind = bp.Solver if name == "default" else bp.AscentDescent
    return called(kind, study.given(["steps", "tolerance", "rate"]), f"the {name} solver")


def question_of(study: Study, data: "bp.Conjoint") -> dict[str, Any]:
    """What `optimize` or `minimax` is asked."""
    if study.command == "minimax":
        return {"game": _game(study.get("game") | people_of(study, data), data)}
    question = study.given(["opponent", "allow", "forbid", "reference", "assign"])
    question |= market_of(study, data)
    if "assign" in question and "by" not in question:
        raise InputError("--assign says who gets each cluster's policy. Give --by cluster too.")
    if "assign" in question and str(question["by"]) in data.tasks.covariates:
        raise InputError(
            f"--assign places people in a model's clusters, but {question['by']!r} is a covariate, so "
            "everybody's group is known. Leave it out."
        )
    if "best" in study and "by" in question:
        raise InputError("--best lists profiles for one group at a time. Use --among in place of --by.")
    for name in ("opponent", "reference"):
        if isinstance(question.get(name), dict):
            question[name] = joint(question[name], data.design.factors)
        elif name in question:
            question[name] = products_of(study, name, data)
    if "budget" in study:
        question["budget"] = _budget(study.get("budget"))
    goal = Goal.of(question)
    design = goal.design(data.design)
    goal.constraints.cells(design)
    space_of(design).distribution(goal.market.distribution, what="opponent")
    return question


def people_of(study: Study, data: "bp.Conjoint") -> dict[str, Any]:
    """Whom an answer is for."""
    settings = study.given(names_in("people"))
    people = sample_frame(data)
    if "population" in settings:
        people = read_population(settings["population"], people, study.asked_about)
    among = {name: x for name, x in settings.get("among", {}).items() if name in people.covariates}
    present = people.among(among) & (people.weights > 0)
    by = [name for name in study.listed("by") if name in people.covariates]
    require_few_groups(by, len(set(people.distinct(by)[1][present])))
    return settings


def market_of(study: Study, data: "bp.Conjoint") -> dict[str, Any]:
    """Who chooses, whether "none" competes, and any margin: what `optimize` and `shares` both take."""
    settings = people_of(study, data) | study.given(["with_none"])
    includes_none(bool(data.tasks.offers_none), settings.get("with_none"))
    common_status_quo(data.tasks, settings.get("with_none"))
    if "margin" in study:
        settings["margin"] = bp.Margin(**{"amounts": {}} | study.get("margin"))
        level_amounts(settings["margin"], data.design)
    return settings


def products_of(study: Study, key: str, data: "bp.Conjoint") -> pd.DataFrame:
    """The products in a file, or in a study file's rows."""
    given = study.get(key)
    if not isinstance(given, str) and not all(isinstance(row, dict) for row in given):
        raise InputError(f'`{key}` must name a file, or list products as in [{{ brand = "A", price = 2 }}].')
    table = product_table(path_of(given) if isinstance(given, str) else pd.DataFrame(given), data.design, key)
    checked_products(data.tasks, table, key)
    return table


def _budget(table: Mapping[str, Any]) -> "bp.Budget":
    if "at_most" not in table:
        raise InputError("The budget has no limit. Add --budget at_most=X, or `at_most` to [budget].")
    if not table.get("amounts"):
        raise InputError(
            "The budget has no costs, so it would bind nothing. Add --budget factor=level:X, or `amounts` to "
            "[budget]."
        )
    return bp.Budget(**table)


def distribution_of(study: Study, data: "bp.Conjoint") -> dict[str, Any]:
    """The `distribution` of a model's effects, if there is one."""
    if "distribution" not in study:
        return {}
    distribution = joint(study.get("distribution"), data.design.factors)
    space_of(data.design).distribution(distribution, what="distribution")
    return {"distribution": distribution}


def _game(table: Mapping[str, Any], data: "bp.Conjoint") -> "bp.Game":
    players = {}
    turnouts = [table.get("shares"), table.get("turnout")]
    for side in ("first", "second"):
        player = having(having(table, "game", side)[side], f"game.{side}", "name")
        if "primary" in player:
            primary: dict[str, Any] = {"turnout": None, **player["primary"]}
            if "field" in primary:
                primary["field"] = joint(primary["field"], data.design.factors)
            player["primary"] = bp.Primary(**primary)
            turnouts.append(primary["turnout"])
        players[side] = bp.Player(**player)
    if table.get("voters") in data.tasks.covariates and "population" not in table:
        named = [group for turnout in turnouts for group in turnout or ()]
        tasks_among(data, {table["voters"]: named} if named else None)
    game = bp.Game(**{**table, **players})
    design, _ = game_designs(data.design, game)
    for each in players.values():
        reference_and_field(design, each)
    return game
