"""Which single profiles are best, and how sure that is."""

import itertools
from collections.abc import Callable, Collection, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bayespolicy._errors import InputError, WarningRecord, listing, require_count, require_prob
from bayespolicy._progress import stage
from bayespolicy.data.amounts import Budget, Margin, level_amounts
from bayespolicy.data.design import Design, space_of
from bayespolicy.data.products import Products, WithNone, level_table
from bayespolicy.data.restrictions import Forbidden, joint_factors, regrouped
from bayespolicy.inference.fit import Fit
from bayespolicy.inference.fitted import Fitted
from bayespolicy.quantities.arguments import refusing
from bayespolicy.quantities.groups import for_people
from bayespolicy.quantities.markets.ranking import ProfileRanking, Ranked
from bayespolicy.quantities.markets.search import Space
from bayespolicy.quantities.markets.seating import seating_for
from bayespolicy.quantities.markets.shares import scaled_table
from bayespolicy.quantities.markets.values import Competition
from bayespolicy.questions.constraints import Constraints
from bayespolicy.questions.goal import Goal
from bayespolicy.questions.layouts import layout_warnings
from bayespolicy.questions.market import Market, Opponent
from bayespolicy.questions.people import People, Population
from bayespolicy.results.estimate_table import EstimateTable, reported, summary_of
from bayespolicy.uncertainty.engine import computing
from bayespolicy.uncertainty.population import Respondents
from bayespolicy.uncertainty.winners import DEBIASED_FIGURES, winner

_COUNTLESS = 10**100  # candidates; more would overflow a float


@refusing(
    {
        ("penalty", "reference"): "A single profile has no penalty. Leave that out, or use `optimize`.",
        ("by",): "Call it for each group, with `among`.",
    }
)
def best_profiles(
    fit: Fit,
    n: int = 10,
    *,
    opponent: Opponent | None = None,
    allow: Mapping[str, Any] | None = None,
    forbid: Forbidden = (),
    among: Mapping[str, Any] | None = None,
    population: Population | None = None,
    respondents: str = "new",
    margin: Margin | None = None,
    budget: Budget | None = None,
    with_none: WithNone = None,
    prob: float = 0.95,
    progress: bool = True,
) -> EstimateTable:
    """The best single profiles, with each one's value and its probability of being the best of all.

    It enumerates the profiles where that is quick, and otherwise searches among them. The top value is the
    largest of many noisy estimates, so it flatters itself. Quote the ``debiased`` one, which allows for that.

    Parameters
    ----------
    fit
        The fitted outcome model.
    n
        How many profiles to list. If fewer are allowed, all are listed.
    opponent, allow, forbid, among, population, respondents, margin, with_none
        As in `optimize`.
    budget
        A `Budget` that each profile must keep to.
    prob
        The probability of the intervals.
    progress
        Say what a long step is doing.

    Returns
    -------
    DataFrame
        Indexed by rank, from 1: a column for each factor; ``debiased``, ``debiased_low`` and
        ``debiased_high``, for the first row alone; the columns of `Result.summary` for the value; and
        ``probability_best``. That is the share of the posterior draws in which the profile beats every other
        that is allowed, listed or not. Its ``attrs`` hold the ``"method"`` (``"enumerated"`` or
        ``"searched"``), the top value's ``"optimism"`` as the draws show it, and the ``"note"``.

    Examples
    --------
    >>> import bayespolicy as bp
    >>> fit = bp.fit(bp.datasets.candidates(), draws=200)
    >>> best = bp.best_profiles(fit, 3, allow={"party": ["Blue"]})
    >>> list(best["party"]), best.attrs["method"]
    (['Blue', 'Blue', 'Blue'], 'enumerated')
    """
    require_count("n", n)
    require_prob(prob)
    market = Market(opponent, with_none, margin)
    constraints = Constraints(allow, forbid, budget=budget)

    def table(fitted: Fitted, people: People) -> EstimateTable:
        goal = Goal(people, market, constraints)
        return profile_table(fitted, goal, lambda ranking: ranking.best(n), prob, progress)

    return for_people(fit, People(among, population=population, respondents=respondents), table)


def profile_table(
    fit: Fitted, goal: Goal, rank: Callable[[ProfileRanking], Ranked], prob: float, progress: bool
) -> EstimateTable:
    """The table of `best_profiles`, from one way of ranking them. The goal's reference plays no part."""
    margin = goal.market.margin
    constraints = replace(goal.constraints, reference=None)
    design = constraints.own_design(fit.data.design)
    reference = constraints.cells(design)
    if margin is not None:
        level_amounts(margin, design)  # a misspelt label is refused before the work starts
    with computing(fit), stage("Looking for the best profiles", progress):
        competition, warnings = _competition(fit, goal, reference @ space_of(design).cell_levels)
        space = Space(design, reference, constraints.budget, fit.seed)
        ranked = rank(ProfileRanking(competition, space, margin))
        values, note = ranked_values(fit, ranked, space.count, prob, fit.program.link == "logit", "profile")
    require_free_names(design, values.columns)
    return reported(
        level_table(design, ranked.levels).set_axis(values.index).join(values),
        ranked.shares.scaled(ranked.margins),
        "best_profiles",
        prob,
        warnings + ranked.warnings,
        value=fit.program.outcome.value_name if margin is None else "expected profit",
        **ranked.facts,
        note=note + edge_note(fit, reference @ space_of(design).cell_levels, ranked.levels[:1]),
    )


def ranked_values(
    fit: Fitted, ranked: Ranked, candidates: int, prob: float, is_share: bool, what: str
) -> tuple[pd.DataFrame, str]:
    """The figures by rank, and a note on how they were found."""
    first = winner(fit, ranked.contenders, min(candidates, _COUNTLESS), prob, ranked.margins[0] * is_share)
    index = pd.RangeIndex(1, len(ranked.levels) + 1, name="rank")
    values = scaled_table(summary_of(ranked.shares, index, prob, is_share), ranked.margins)
    values = pd.DataFrame([first.figures], index[:1], DEBIASED_FIGURES).join(values, how="right")
    note = f"{_method(ranked, candidates, what)} {first.note}"
    return values.assign(probability_best=ranked.probability_best), note


def require_free_names(design: Design, columns: Collection[str]) -> None:
    """Refuse a factor that is named as one of a table's other columns."""
    if clashes := [factor for factor in design.factors if factor in columns]:
        raise InputError(f"The factor {listing(clashes)} has the name of a column of the table. Rename it.")


def edge_note(fit: Fitted, used: np.ndarray, best: np.ndarray) -> str:
    """Of numeric factors that the ``[product, factor]`` best have at an end of those that were tested.

    A factor that may have only one level, by the ``[level]`` shares `used`, was not chosen.
    """
    design = fit.data.design
    space = space_of(design)
    edges = []
    for (factor, values), product in itertools.product(design.numeric.items(), best):
        f = design.factor_index(factor)
        if product[f] == len(values):  # it is not shown, and so has no value
            continue
        own = slice(design.offsets[f], design.offsets[f] + len(values))
        shown = (space.assigned.cells[space.labels_of(product)] @ space.cell_levels)[own] > 0
        tested = np.array(values)[shown]
        if np.count_nonzero(used[own] * shown) > 1 and values[product[f]] in (tested.min(), tested.max()):
            end = "lowest" if values[product[f]] == tested.min() else "highest"
            edges.append(f"{factor!r} ({design.levels[factor][product[f]]}, the {end})")
    if not edges:
        return ""
    named = ", ".join(dict.fromkeys(edges))
    return f" The best is at the edge of those tested in {named}, so a value beyond may be better still."


def _competition(fit: Fitted, goal: Goal, used: np.ndarray) -> tuple[Competition, list[WarningRecord]]:
    design = regrouped(fit.data.design, joint_factors(goal.market.distribution))
    met = goal.market.competitors(fit)
    rivals = met.rivals or Products.no(design)
    drawn = goal.market.opponents(fit, design, met.opponents, used)
    respondents = Respondents(fit, [goal.people.electorate(fit)])
    seating = seating_for(fit, met.size, met.none, drawn_alike=met.rivals is None).meeting(met.status_quo)
    competition = Competition(respondents, seating, rivals, met.opponents, design, drawn.cells, drawn.lineups)
    return competition, met.warnings + drawn.warnings + layout_warnings(seating.program, met.size)


def _method(ranked: Ranked, candidates: int, what: str) -> str:
    if not ranked.enumerated:
        return (
            f"These were found by a search that looked at {ranked.examined:,} of {candidates:,} {what}s, so "
            "a better one may exist."
        )
    method = f"All {ranked.examined:,} allowed {what}s were enumerated."
    if ranked.enumerated_in_draws or np.isnan(ranked.optimism):
        return method
    return f"{method} Each draw's best {what} was found by a search."
