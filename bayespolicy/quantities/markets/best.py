"""Which profiles are best, alone or as a line of products that are offered together, and how sure that is."""

import itertools
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayespolicy._errors import InputError, WarningRecord, listing, require_count, require_prob
from bayespolicy._progress import stage
from bayespolicy.data import limits
from bayespolicy.data.amounts import Budget, Margin, require_known
from bayespolicy.data.design import Design, space_of
from bayespolicy.data.log import counted
from bayespolicy.data.products import (
    Products,
    ProductTable,
    WithNone,
    checked_products,
    includes_none,
    level_table,
)
from bayespolicy.data.restrictions import Forbidden, joint_factors, regrouped
from bayespolicy.data.tasks import Tasks, outcome_kind, usual_layout
from bayespolicy.inference.fit import Fit, fitted_of
from bayespolicy.inference.fitted import Fitted
from bayespolicy.quantities.arguments import refusing
from bayespolicy.quantities.groups import checked
from bayespolicy.quantities.markets.ranking import Ranked, Ranking
from bayespolicy.quantities.markets.search import Space
from bayespolicy.quantities.markets.seating import seating_for
from bayespolicy.quantities.markets.shares import level_shares, product_margins
from bayespolicy.quantities.markets.values import Competition
from bayespolicy.quantities.profile_sets import count_profiles
from bayespolicy.questions.constraints import Constraints
from bayespolicy.questions.goal import Goal
from bayespolicy.questions.layouts import layout_warnings
from bayespolicy.questions.market import Competitors, Market, Opponent
from bayespolicy.questions.people import Electorate, People, Population
from bayespolicy.readers.products import opened
from bayespolicy.results.estimate_table import EstimateTable, reported, summary_of
from bayespolicy.uncertainty.engine import computing
from bayespolicy.uncertainty.population import Respondents
from bayespolicy.uncertainty.winners import DEBIASED_FIGURES, winner

_COUNTLESS = 10**100  # candidates; more would overflow a float


class _Asked(NamedTuple):
    ranking: Ranking
    value: str  # its name
    warnings: list[WarningRecord]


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
    market = Market.of(fitted_of(fit).data.design, opponent, with_none, margin)
    constraints = Constraints(allow, forbid, budget=budget)

    def ranking(fitted: Fitted, people: People) -> _Asked:
        return _of_profiles(fitted, Goal(people, market, constraints))

    people = People(among, population=population, respondents=respondents)
    return _for_people(fitted_of(fit), people, ranking, "profile", n, prob, progress)


@refusing(
    {
        ("penalty", "reference"): "A line has no penalty. Leave that out, or use `optimize` for a policy.",
        ("budget",): "Put the costs in `margin`, or rule out dear products with `forbid`.",
        ("by",): "Call it for each group, with `among`.",
    }
)
def best_lines(
    fit: Fit,
    size: int,
    n: int = 5,
    *,
    own: ProductTable | None = None,
    opponent: Opponent | None = None,
    margin: Margin | None = None,
    allow: Mapping[str, Any] | None = None,
    forbid: Forbidden = (),
    among: Mapping[str, Any] | None = None,
    population: Population | None = None,
    respondents: str = "new",
    with_none: WithNone = None,
    prob: float = 0.95,
    progress: bool = True,
) -> EstimateTable:
    """The best sets of products to offer together, allowing for what each takes from the others.

    A line's value is the firm's total share or, with a `margin`, its total profit. Lines are enumerated where
    that is quick, and otherwise searched for.

    Parameters
    ----------
    fit, allow, forbid, among, population, respondents, margin, with_none, prob, progress
        As in `best_profiles`.
    size
        The number of new products. They differ from one another, and from those of `own`.
    n
        How many lines to list.
    own
        A table of the firm's present products, as in `shares`. They stay on offer, and count in its total.
    opponent
        A table of rivals, which may have no rows if "none" competes. Or else a distribution, by default the
        design's, of as many random opponents as a profile met in the study.

    Returns
    -------
    DataFrame
        Indexed by ``(rank, product)``, with a row for each new product: its factors, its ``share``, and then
        the figures of `best_profiles` for the firm's total, which are the same within a rank. The ``attrs``
        are those of `best_profiles` too.

    Examples
    --------
    >>> import bayespolicy as bp
    >>> fit = bp.fit(bp.datasets.candidates(), draws=200)
    >>> allow = {factor: labels[:1] for factor, labels in list(fit.data.design.levels.items())[2:]}
    >>> list(bp.best_lines(fit, 2, 1, allow=allow).index)
    [(1, 1), (1, 2)]
    """
    require_count("n", n)
    require_prob(prob)
    tasks = fitted_of(fit).data.tasks
    own = opened(own, tasks.design, "own")
    has_own = own is not None and not (isinstance(own, pd.DataFrame) and not len(own))
    present, warnings = checked_products(tasks, own, "own") if has_own else (Products.no(tasks.design), [])
    space = line_space(tasks.design, Constraints(allow, forbid), size, present, fitted_of(fit).seed)
    market = Market.of(tasks.design, opponent, with_none, margin)
    require_lines(tasks, market)

    def ranking(fitted: Fitted, people: People) -> _Asked:
        electorate = people.electorate(fitted)
        met = _met_by_lines(fitted, electorate, market)
        found, more = _ranking(fitted, electorate, market, met, space, present)
        return _Asked(found, "total share" if margin is None else "total profit", warnings + more)

    people = People(among, population=population, respondents=respondents)
    return _for_people(fitted_of(fit), people, ranking, "line", n, prob, progress)


def profile_table(fit: Fitted, goal: Goal, n: int, prob: float) -> EstimateTable:
    """The table of `best_profiles`, without a thorough search: see `Ranking.best`."""
    with computing(fit):
        asked = _of_profiles(fit, goal)
        return _table(asked, asked.ranking.best(n, thorough=False), "profile", prob)


def _for_people(
    fit: Fitted,
    people: People,
    ask: Callable[[Fitted, People], _Asked],
    what: str,
    n: int,
    prob: float,
    progress: bool,
) -> EstimateTable:
    """The same lines are valued for groups that depart from the model, whose own best may be as good."""
    people = people.read(fit.data)

    def answer(fitted: Fitted) -> tuple[Ranked, EstimateTable]:
        with computing(fitted), stage(f"Looking for the best {what}s", progress):
            asked = ask(fitted, people)
            ranked = asked.ranking.best(n, thorough=True)
            return ranked, _table(asked, ranked, what, prob)

    def again(fitted: Fitted, found: tuple[Ranked, EstimateTable]) -> pd.Series:
        with computing(fitted):
            ranking = ask(fitted, people).ranking
            ranked, order = ranking.finely(found[0].profiles, n)
        return pd.Series(ranked.values.value[order.argsort()].repeat(ranking.space.size), found[1].index)

    return checked(people.fit_for(fit), people, answer, lambda found: found[1], again=again)[1]


def _of_profiles(fit: Fitted, goal: Goal) -> _Asked:
    """The goal's reference plays no part."""
    market = goal.market
    none = Products.no(fit.data.design)
    space = line_space(fit.data.design, replace(goal.constraints, reference=None), 1, none, fit.seed)
    people = goal.people.electorate(fit)
    ranking, warnings = _ranking(fit, people, market, market.competitors(fit, people), space, none)
    value = fit.program.outcome.value_name if market.margin is None else "expected profit"
    return _Asked(ranking, value, warnings)


def line_space(study: Design, constraints: Constraints, size: int, own: Products, seed: int) -> Space:
    """The lines to choose among. Refuses a size that the allowed profiles cannot fill."""
    require_count("size", size)
    design = constraints.own_design(study)
    reference = constraints.cells(design)
    at_levels = (own.exact == space_of(design).values_of(own.levels)).all(axis=1)
    cells = np.unique(space_of(design).cells_of(own.levels[at_levels]), axis=0)
    taken = cells[((cells >= 0) & (reference[cells] > 0)).all(axis=1)]
    if size > (allowed := count_profiles(design, reference) - len(taken)):
        raise InputError(
            f"A line of {size} needs that many different products, but only {counted(allowed, 'profile')} "
            f"{'is' if allowed == 1 else 'are'} allowed{' beside those of `own`' * bool(len(taken))}. Lower "
            "`size`, or allow more."
        )
    limits.enforce("Products in a line", size, limits.LINE, "Find some, and then give those in `own`.")
    return Space(design, reference, constraints.budget, seed, size, taken)


def require_lines(tasks: Tasks, market: Market) -> None:
    """Refuse a study that cannot say what a line wins in a market."""
    if not outcome_kind(tasks).compares:
        raise InputError(
            "Respondents judged one profile at a time, so the study does not say how products take share "
            "from one another. Use `best_profiles`."
        )
    if tasks.design.labelled_by is not None and not market.rivals and usual_layout(tasks).count(False) > 1:
        raise InputError(
            "In a labelled study a profile meets the other labels, which says nothing of what a line meets. "
            "Give `opponent` a table of rivals."
        )


def _met_by_lines(fit: Fitted, people: Electorate, market: Market) -> Competitors:
    if market.rivals and not market.rivals.rows and includes_none(fit.program.offers_none, market.with_none):
        return Market(None, market.with_none or True).competitors(fit, people)._replace(opponents=0)
    return market.competitors(fit, people)


def _ranking(
    fit: Fitted, people: Electorate, market: Market, met: Competitors, space: Space, own: Products
) -> tuple[Ranking, list[WarningRecord]]:
    margin = market.margin or Margin({}, base=1)
    design = regrouped(fit.data.design, joint_factors(market.distribution))
    used = space.reference @ space_of(space.design).cell_levels
    require_known(margin, space.design, used)  # before the work starts
    drawn = market.opponents(fit, people, design, met.opponents, used)
    respondents = Respondents(fit, [people])
    size = len(own.levels) + space.size + met.size - 1
    seating = seating_for(fit, size, met.none, drawn_alike=size == 1 + met.opponents).meeting(met.status_quo)
    rivals = met.rivals or Products.no(design)
    competition = Competition(
        respondents, seating, design, own, rivals, met.opponents, drawn.cells, drawn.lineups
    )
    ranking = Ranking(competition, space, margin, product_margins(design, margin, own))
    return ranking, met.warnings + drawn.warnings + layout_warnings(seating.program, size)


def _table(asked: _Asked, ranked: Ranked, what: str, prob: float) -> EstimateTable:
    """Of each "profile", or of each product of each "line"."""
    ranking, value, warnings = asked
    fit = ranking.competition.respondents.fit
    space = ranking.space
    ranks = pd.RangeIndex(1, len(ranked.profiles) + 1, name="rank")
    # If all the firm's products have one margin, its value is a share of that.
    wholes = ranked.margins[:, 0] * (np.ptp(ranked.margins, axis=1) == 0) * (fit.program.link == "logit")
    first = winner(fit, ranked.values, min(space.count, _COUNTLESS), prob, wholes[0])
    figures = summary_of(ranked.values[: len(ranks)], ranks, prob, wholes)
    figures = pd.DataFrame([first.figures], ranks[:1], DEBIASED_FIGURES).join(figures, how="right")
    figures["probability_best"] = ranked.probability_best
    order = np.argsort(-ranked.shares, axis=1, kind="stable")
    levels = np.take_along_axis(space.products(ranked.profiles).levels, order[..., None], axis=1)
    index: pd.Index = ranks
    if what == "line":
        index = pd.MultiIndex.from_product([ranks, range(1, space.size + 1)], names=["rank", "product"])
        figures = figures.reindex(index, level="rank")
        figures.insert(0, "share", np.take_along_axis(ranked.shares, order, axis=1).ravel())
    if clashes := [factor for factor in space.design.factors if factor in figures]:
        raise InputError(f"The factor {listing(clashes)} has the name of a column of the table. Rename it.")
    return reported(
        level_table(space.design, np.concatenate(levels)).set_axis(index).join(figures),
        ranked.values[np.arange(len(ranks)).repeat(space.size)],
        f"best_{what}s",
        prob,
        warnings + ranked.warnings,
        value=value,
        method="enumerated" if ranking.enumerates else "searched",
        optimism=ranked.optimism,
        integration_error=ranked.integration_error,
        note=f"{_method(ranking, ranked, what)} {first.note}{_edges(fit, space, levels[0])}",
    )


def _edges(fit: Fitted, searched: Space, best: np.ndarray) -> str:
    """A note of numeric factors that the ``[product, factor]`` best have at an end of those that were tested.

    A factor that may have only one level was not chosen.
    """
    design = fit.data.design
    space = space_of(design)
    edges = []
    for (factor, values), product in itertools.product(design.numeric.items(), best):
        level = product[design.factor_index(factor)]
        if level == len(values):  # it is not shown, and so has no value
            continue
        assigned = space.assigned.cells[space.labels_of(product)]
        shown = level_shares(design, factor, assigned)[: len(values)] > 0
        used = level_shares(searched.design, factor, searched.reference)[: len(values)] > 0
        tested = np.array(values)[shown]
        if np.count_nonzero(used & shown) > 1 and values[level] in (tested.min(), tested.max()):
            end = "lowest" if values[level] == tested.min() else "highest"
            edges.append(f"{factor!r} ({design.levels[factor][level]}, the {end})")
    if not edges:
        return ""
    named = ", ".join(dict.fromkeys(edges))
    return f" The best is at the edge of those tested in {named}, so a value beyond may be better still."


def _method(ranking: Ranking, ranked: Ranked, what: str) -> str:
    if not ranking.enumerates:
        return (
            f"These were found by a search that looked at {ranked.examined:,} of {ranking.space.count:,} "
            f"{what}s, so a better one may exist."
        )
    method = f"All {ranked.examined:,} allowed {what}s were enumerated."
    if ranking.pools_all or np.isnan(ranked.optimism):
        return method
    return f"{method} Each draw's best {what} was found by a search."
