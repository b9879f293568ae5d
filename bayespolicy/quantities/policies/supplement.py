"""What the report shows beyond a result's own tables. It needs the fit, and is small enough to save."""

import warnings
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bayespolicy._errors import AnalysisWarning, InputError
from bayespolicy.data.amounts import meets_budget
from bayespolicy.data.design import space_of
from bayespolicy.data.products import factor_table
from bayespolicy.inference.fit import Fit
from bayespolicy.inference.fitted import Fitted
from bayespolicy.policy.solvers.equilibrium import EXPLOITABLE
from bayespolicy.quantities.effects import amce
from bayespolicy.quantities.evaluate import value_table
from bayespolicy.quantities.markets.best import profile_table
from bayespolicy.quantities.markets.shares import price_curve, shares
from bayespolicy.quantities.policies.rebuilding import fit_for, optimum_at, request_of, strengths_of
from bayespolicy.questions.goal import Goal
from bayespolicy.questions.people import People
from bayespolicy.results.estimate_table import frame_to_saved
from bayespolicy.results.tables import ResultTables
from bayespolicy.uncertainty.engine import computing, estimate
from bayespolicy.uncertainty.plans import NOTICEABLE

_BEST = 3  # profiles
_MULTIPLES = (2.0, 0.5)  # of the strength
_DRAWS = 100  # that show whether a policy at another strength could jump
_MOST_GROUPS = 8  # that get tables of their own

Tables = dict[str, pd.DataFrame]  # by group; without groups, the one key is empty


def supplement_of(result: ResultTables, fit: Fitted) -> dict[str, Any]:
    """Each section's tables and warnings, in the form that `results.supplement` reads."""
    sections: dict[str, Any] = {}
    fit = fit_for(result, fit)

    def add(name: str, make: Callable[..., Tables], *more: Any) -> Tables:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", AnalysisWarning)
            try:
                tables = make(result, fit, *more)
                refusal = None
            except InputError as error:  # one question that the model cannot answer must not cost the report
                tables = {}
                refusal = str(error)
        raised = [str(each.message) for each in caught if issubclass(each.category, AnalysisWarning)]
        sections[name] = {
            "tables": {group: frame_to_saved(t) for group, t in tables.items()},
            "warnings": [text for text in dict.fromkeys(raised) if text not in result.warnings],
            "refusal": refusal,
        }
        return tables

    goal = request_of(result).aim
    if isinstance(goal, Goal):
        best = add("best", _best, goal)
        if goal.market.margin and result._kind.is_choice:
            add("policy_share", _policy_shares, goal)
        if best and goal.market.rivals:
            add("shares", _shares, goal, best)
            add("prices", _prices, goal, best)
    add("strengths", _strengths)
    add("effects", _effects)
    return sections


def _groups(result: ResultTables) -> list[str]:
    return list(strengths_of(result))[:_MOST_GROUPS]


def _audiences(result: ResultTables, fit: Fitted, people: People) -> dict[str, People]:
    """Each group. No `among` names the people whom covariates assign, so those stay together."""
    if people.assign:
        return {"": replace(people, by=None, assign=None)}
    groups = people.split(fit)
    return {group: groups[group] for group in _groups(result)}


def _best(result: ResultTables, fit: Fitted, goal: Goal) -> Tables:
    return {
        group: profile_table(fit, replace(goal, people=people), _BEST, 0.95)
        for group, people in _audiences(result, fit, goal.people).items()
    }


def _policy_shares(result: ResultTables, fit: Fitted, goal: Goal) -> Tables:
    """The share that each policy wins, where its value is a profit."""
    unpaid = replace(goal, market=replace(goal.market, margin=None))
    questions = replace(request_of(result), aim=unpaid).questions(fit)
    return {
        group: value_table(fit, questions[group], cells, 0.95, False).set_axis(["share"])
        for group, cells in zip(_groups(result), result._policies, strict=False)
    }


def _markets(
    result: ResultTables, fit: Fitted, goal: Goal, best: Tables
) -> Iterator[tuple[str, pd.DataFrame, dict[str, Any]]]:
    """For each group, its best profile followed by the rivals, and the arguments that say who chooses."""
    assert goal.market.rivals is not None
    rivals = factor_table(result.design, goal.market.rivals.table, "opponent").to_dict("records")
    for group, people in _audiences(result, fit, goal.people).items():
        own = {factor: best[group][factor].iloc[0] for factor in result.design.factors}
        who = {"among": people.among, "population": people.population, "respondents": people.respondents}
        market = who | {"with_none": goal.market.with_none, "progress": False}
        yield group, pd.DataFrame([own, *rivals]), market


def _shares(result: ResultTables, fit: Fitted, goal: Goal, best: Tables) -> Tables:
    return {
        group: shares(Fit(fit), products, **market)
        for group, products, market in _markets(result, fit, goal, best)
    }


def _prices(result: ResultTables, fit: Fitted, goal: Goal, best: Tables) -> Tables:
    """The best profile at each price, which is the one numeric factor that adds to the margin per unit."""
    margin = goal.market.margin
    amounts = {} if margin is None else margin.amounts
    earning = [name for name, amount in amounts.items() if not isinstance(amount, Mapping) and amount > 0]
    if len(earning) != 1:
        return {}
    (price,) = earning
    tables = {}
    for group, products, market in _markets(result, fit, goal, best):
        if pd.isna(products[price].iloc[0]):  # it does not apply to the best profile's label
            continue
        prices = _allowed_prices(fit, goal, products.iloc[0], price)
        tables[group] = price_curve(Fit(fit), products, price, prices=prices, margin=margin, **market)
        tables[group].attrs["price"] = price
    return tables


def _allowed_prices(fit: Fitted, goal: Goal, profile: pd.Series, price: str) -> list[float]:
    """The levels of the price at which a profile keeps to the design and to every constraint."""
    question = goal.question(fit)
    design = question.design
    values = np.array(design.numeric[price])
    own = [0 if pd.isna(profile[f]) else design.levels[f].index(profile[f]) for f in design.factors]
    levels = np.tile(own, (len(values), 1))
    levels[:, design.factor_index(price)] = np.arange(len(values))
    cells = space_of(design).cells_of(levels)
    allowed = ((cells >= 0) & (question.reference[0][cells] > 0)).all(axis=1)
    affordable = goal.constraints.budget is None or meets_budget(goal.constraints.budget, design, levels)
    return values[allowed & affordable].tolist()


def _strengths(result: ResultTables, fit: Fitted) -> Tables:
    """A row for each multiple of the strength."""
    tables = {}
    with computing(fit):
        few = fit.with_few_draws(_DRAWS)
        for group in _groups(result):
            rows = [_at_strength(result, few, group, multiple) for multiple in _MULTIPLES]
            tables[group] = pd.DataFrame(rows, _MULTIPLES)
            tables[group].attrs["failed"] = bool(np.isnan(rows)[:, 0].any())
    return tables


def _at_strength(result: ResultTables, fit: Fitted, group: str, multiple: float) -> np.ndarray:
    """The debiased value and the model's own, each with its error, and then each level of each policy."""
    answer = estimate(optimum_at(result, fit, group, multiple), "Solving at another strength", progress=False)
    assert answer.debiased is not None
    point = answer.point.point
    value = answer.estimates[answer.point.entries.values.optimum]
    levels = (point.policies @ space_of(result._cell_design).cell_levels).ravel()
    row = np.array([answer.debiased.estimate[0], answer.debiased.se[0], *value.value, *value.se, *levels])
    stable = point.gains is None or point.gains.max() <= EXPLOITABLE
    trusted = point.converged and stable and answer.check.excess <= NOTICEABLE
    return row if trusted else np.full_like(row, np.nan)


def _effects(_: ResultTables, fit: Fitted) -> Tables:
    return {"": amce(fit.data)}
