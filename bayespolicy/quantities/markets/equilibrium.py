"""The prices at which no firm would gain by changing its own."""

from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayespolicy._errors import InputError, WarningRecord, listing, quoted, require_prob, unknown
from bayespolicy._progress import stage
from bayespolicy.data.amounts import Margin, require_amounts
from bayespolicy.data.design import Design, space_of
from bayespolicy.data.labels import as_list
from bayespolicy.data.products import (
    Products,
    ProductTable,
    WithNone,
    exact_values,
    range_warnings,
    shown_ranges,
)
from bayespolicy.data.tasks import Tasks
from bayespolicy.inference.fit import Fit, fitted_of
from bayespolicy.inference.fitted import Fitted
from bayespolicy.quantities.arguments import refusing
from bayespolicy.quantities.groups import for_people
from bayespolicy.quantities.markets.bertrand import Firms
from bayespolicy.quantities.markets.pricing import Equilibrium, Solved
from bayespolicy.quantities.markets.shares import (
    Shares,
    product_margins,
    product_names,
    require_numeric,
    row_of,
)
from bayespolicy.questions.people import People, Population
from bayespolicy.readers.products import opened
from bayespolicy.results.estimate_table import EstimateTable, reported, summary_of
from bayespolicy.uncertainty.engine import estimate

_QUANTITIES = ("price", "share", "profit")


@refusing(
    {("opponent",): "Make each rival a row of `products`, and list in `fixed` any that hold their price."}
)
def price_equilibrium(
    fit: Fit,
    products: ProductTable,
    price: str,
    *,
    margin: Margin,
    firms: Mapping[Any, Hashable] | Sequence[Hashable] | str | None = None,
    fixed: Iterable[Hashable] = (),
    bounds: Sequence[Any] | Mapping[Any, Sequence[Any]] | None = None,
    among: Mapping[str, Any] | None = None,
    by: str | Sequence[str] | None = None,
    population: Population | None = None,
    respondents: str = "new",
    with_none: WithNone = None,
    prob: float = 0.95,
    progress: bool = True,
) -> EstimateTable:
    """Bertrand–Nash prices, at which each firm earns the most that it can, given the others' prices.

    They are solved for every draw, and the Delta method differentiates the firms' first-order conditions.
    With the rivals' products in `fixed`, they are the best prices for one firm's range.

    Parameters
    ----------
    fit, among, by, population, respondents, with_none, prob, progress
        As in `shares`. With `by`, each group is a market of its own.
    products
        As in `shares`. The search starts from their prices.
    price
        The numeric factor that the firms set.
    margin
        What a product earns when it is chosen. It must give `price` an amount per unit.
    firms
        Each product's owner: ``{product: firm}``, a list with one for each row, or a factor such as the
        brand. A product that is left out, or lacks that factor, is its own firm.
    fixed
        Products that keep their price. One that has none stays as it is too.
    bounds
        ``(lowest, highest)``, or ``{product: (lowest, highest)}``. The default is the range that was shown.

    Returns
    -------
    DataFrame
        The columns of `Result.summary`, indexed by ``(quantity, product)``. The quantities are ``"price"``,
        ``"share"`` and ``"profit"``, which is margin times share. A price at a bound has no Delta interval,
        and where no equilibrium is found the figures are NaN. ``attrs["deviation_gain"]`` is the most that a
        search found any firm to gain by deviating, and ``attrs["draws_solved"]`` is a share of the draws.

    Examples
    --------
    >>> import numpyro, pandas as pd
    >>> import bayespolicy as bp
    >>> design = bp.Design({"price": ["$1", "$3", "$5"]}, numeric=["price"])
    >>> def model(tasks, outcome=None):
    ...     slope = numpyro.sample("slope", numpyro.distributions.Normal(0, 1))
    ...     bp.models.observe(tasks, slope * tasks.numeric["price"], outcome)
    >>> fit = bp.fit(bp.simulate(design, model, {"slope": -1}), draws=200)
    >>> market = pd.DataFrame({"price": [2, 4]}, index=["ours", "theirs"])
    >>> table = bp.price_equilibrium(fit, market, "price", margin=bp.Margin({"price": 1}, base=-1))
    >>> table.loc["price", "estimate"].round().tolist()
    [3.0, 3.0]
    """
    require_prob(prob)
    offered = opened(products, fitted_of(fit).data.design)

    def table(fitted: Fitted, people: People) -> EstimateTable:
        with stage("Examining the model", progress):
            market = Shares.of(fitted, people, offered, with_none)
        names = product_names(offered)
        rules = game_rules(fitted.data.tasks, market.products, names, price, margin, firms, fixed, bounds)
        return _table(Equilibrium(market, price, *rules), names, prob, progress)

    return for_people(fit, People(among, by, None, population, respondents), table)


def _table(quantity: Equilibrium, names: pd.Index, prob: float, progress: bool) -> EstimateTable:
    price = quantity.price
    products = quantity.market.products
    answer = estimate(quantity, "Finding the equilibrium", progress)
    tasks = quantity.fit.data.tasks
    hidden = products.hide(tasks.design, price)
    known = np.concatenate([products.have(tasks.design, price), np.ones_like(hidden), ~hidden])
    found = answer.estimates.scaled(np.where(known, 1, np.nan))
    solved: Solved = answer.draws  # type: ignore[assignment]
    index = pd.MultiIndex.from_product([_QUANTITIES, names], names=["quantity", "product"])
    is_share = index.get_level_values(0) == "share"
    summary = summary_of(found, index, prob, is_share & (quantity.fit.program.link == "logit"))
    prices = found.value[: len(names)]
    is_bound = np.isnan(found.se[: len(names)]) & np.isfinite(prices)
    moved = np.where(quantity.low < quantity.high, prices, np.nan)
    warnings = [
        *quantity.market.warnings,
        *answer.warnings,
        *_doubts(solved),
        *_forbidden(tasks.design, products, names, price, moved),
        *range_warnings(tasks, {price: moved}, space_of(tasks.design).labels_of(products.levels)),
    ]
    facts = {
        "price": price,
        "deviation_gain": float(solved.central.gain),
        "draws_solved": float(solved.draws.found.mean()),
        "integration_error": answer.check.error,
        "note": _note(solved, names[is_bound], names[hidden]),
    }
    return reported(summary, found, "price_equilibrium", prob, warnings, **facts)


def game_rules(
    tasks: Tasks,
    products: Products,
    names: pd.Index,
    price: str,
    margin: Any,
    firms: Any,
    fixed: Any,
    bounds: Any,
) -> tuple[Firms, np.ndarray, np.ndarray]:
    """The firms, and each product's lowest and highest price, from the user's arguments."""
    design = tasks.design
    require_numeric(design, price)
    require_amounts(margin)
    per_unit = None if margin is None else margin.amounts.get(price)
    if not isinstance(per_unit, float) or not per_unit:
        raise InputError(
            f"`margin` must give {price!r} an amount per unit, or a firm would earn nothing from its price. "
            f"Write Margin({{{price!r}: 1}}, base=-cost)."
        )
    given = products.values(design, price)
    owners = _owners(design, products, names, firms)
    constant = product_margins(design, margin, products, ~products.hide(design, price)) - per_unit * given
    low, high = _bounds(design, shown_ranges(tasks, products, price), names, price, bounds)
    held = [row_of(names, name, "product in `fixed`") for name in as_list(() if fixed is None else fixed)]
    held += np.flatnonzero(~products.have(design, price)).tolist()
    low[held] = high[held] = given[held]
    if (low == high).all():
        raise InputError(
            "Every price is fixed, so there is nothing to solve. For given prices, use `shares`."
        )
    if (unpriced := products.hide(design, price) & np.isin(owners, owners[low < high])).any():
        raise InputError(
            f"{listing(names[unpriced])} shows no {price!r}, so what its firm earns from it is not known. "
            "Give it one, or a firm of its own."
        )
    return Firms(1.0 * (owners[:, None] == owners), np.array(per_unit), constant), low, high


def _owners(design: Design, products: Products, names: pd.Index, firms: Any) -> np.ndarray:
    """``[product]``: a number for each one's firm."""
    if isinstance(firms, str):
        if firms not in design.factors:
            raise unknown("factor in `firms`", firms, design.factors)
        levels = products.levels[:, design.factor_index(firms)]
        return np.where(products.have(design, firms), levels, -1 - np.arange(len(names)))
    owners = list(names)
    if hasattr(firms, "items"):
        given = {row_of(names, name, "product in `firms`"): firm for name, firm in firms.items()}
        if both := [x for row, x in enumerate(names) if row not in given and x in list(given.values())]:
            raise InputError(
                f"In `firms`, {listing(both)} is a firm, and also a product that it leaves out. Name that "
                "product's owner too."
            )
        owners = [given.get(row, name) for row, name in enumerate(names)]
    elif firms is not None:
        owners = as_list(firms)
    if len(owners) != len(names) or not all(pd.api.types.is_scalar(x) and pd.notna(x) for x in owners):
        raise InputError(
            f"`firms` must name one owner for each of the {len(names)} products, in a list or as "
            f"{{product: firm}}, not {quoted(firms)}."
        )
    return pd.factorize(np.array(owners, dtype=object))[0]


def _bounds(design: Design, shown: np.ndarray, names: pd.Index, price: str, bounds: Any) -> np.ndarray:
    """``[2, product]``, from the ranges that were `shown`."""
    ends = shown.copy()
    if bounds is None:
        return ends
    for name, pair in bounds.items() if hasattr(bounds, "items") else ((name, bounds) for name in names):
        row = row_of(names, name, "product in `bounds`")
        if len(as_list(pair)) != 2:
            raise InputError(
                f"`bounds` must be (lowest, highest), or that for each product, not {quoted(pair)}."
            )
        try:
            ends[:, row] = exact_values(design, price, as_list(pair))
        except InputError as error:
            raise InputError(f"In `bounds`: {error}") from None
        if ends[0, row] > ends[1, row]:
            raise InputError(f"`bounds` must give the lowest price first, not {quoted(pair)}.")
    return ends


def _doubts(solved: Solved) -> Iterator[WarningRecord]:
    cause = (
        "The firms may keep undercutting one another and then raising their prices again, as when a few "
        "buyers hardly mind the price. Narrow `bounds`, or fix some prices."
    )
    if not solved.central.found:
        yield WarningRecord(
            "no_equilibrium", f"No equilibrium was found at the estimate, so it is NaN. {cause}"
        )
    if unsolved := int((~solved.draws.found).sum()):
        text = f"No equilibrium was found in {unsolved:,} of {len(solved.draws.found):,} draws"
        yield WarningRecord("draws_without_equilibrium", f"{text}, and summaries leave them out. {cause}")
    if len(solved.others):
        other = ", ".join(f"{price:.4g}" for price in solved.others[0])
        yield WarningRecord(
            "several_equilibria",
            "There is more than one equilibrium, and this one was reached from the products' own prices. "
            f"Another has the prices {other}. Start from those to get it.",
        )


def _forbidden(
    design: Design, products: Products, names: pd.Index, price: str, moved: np.ndarray
) -> Iterator[WarningRecord]:
    """Bounds may take in prices at which the design never offered a product. NaN is a price that stayed."""
    priced = products.with_values(
        design, price, np.where(np.isnan(moved), products.values(design, price), moved)
    )
    if (rows := (space_of(design).cells_of(priced.levels) < 0).any(axis=1)).any():
        yield WarningRecord(
            "price_is_restricted",
            f"The design forbids {listing(names[rows])} at the equilibrium's {price!r}, so what the model "
            "predicts there is an extrapolation. Narrow `bounds`.",
        )


def _note(solved: Solved, at_bounds: pd.Index, hidden: pd.Index) -> str:
    gain = solved.central.gain
    note = f"The most that a search found any firm to gain by changing its own prices is {gain:.2g}."
    if len(at_bounds):
        note += (
            f" The price of {listing(at_bounds)} is at a bound, so it has no Delta interval, and its firm "
            "would go further if it could."
        )
    if len(hidden):
        note += f" The price of {listing(hidden)} is not shown, so its profit is NaN."
    return note
