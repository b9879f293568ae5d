"""The market simulator: the shares of given products, and how one's share and profit move with its price."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import jax
import numpy as np
import pandas as pd

from bayespolicy._arrays import Array, repeated, take
from bayespolicy._errors import InputError, WarningRecord, listing, require_prob, unknown, warn_all
from bayespolicy._progress import stage
from bayespolicy.data.amounts import Margin, profile_amounts, require_amounts, require_known
from bayespolicy.data.design import Design, space_of
from bayespolicy.data.labels import as_list
from bayespolicy.data.products import (
    Products,
    ProductTable,
    WithNone,
    exact_values,
    includes_none,
    range_warnings,
    read_products,
    shown_range,
)
from bayespolicy.inference.fit import Fit, fitted_of
from bayespolicy.inference.fitted import Fitted
from bayespolicy.policy.contest import Predictions
from bayespolicy.programs.program import Params, Program
from bayespolicy.quantities.arguments import refusing
from bayespolicy.quantities.groups import for_people
from bayespolicy.quantities.markets.seating import MarketSurface, Seating, seating_for
from bayespolicy.quantities.markets.values import Competition, Offers
from bayespolicy.questions.layouts import layout_warnings
from bayespolicy.questions.market import status_quo_for
from bayespolicy.questions.people import People, Population
from bayespolicy.readers.products import opened
from bayespolicy.results.estimate_table import EstimateTable, reported, summary_of
from bayespolicy.uncertainty.engine import estimate
from bayespolicy.uncertainty.estimates import Estimates
from bayespolicy.uncertainty.functions import SampleAverage
from bayespolicy.uncertainty.population import Respondents, Sample

NONE = "none"
_CURVE_POINTS = 21
_ROUNDING = 1e-14


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class MarketShares(MarketSurface):
    """Its outputs are the shares of some products, and then that of any "none"."""

    products: Products  # [product]

    def outputs(self, predictions: Predictions) -> Array:
        return self._shares(predictions["scores"], predictions["weights"])[0]

    def _predict(self, params: Params) -> Predictions:
        return {"scores": self._logits(params, take(self.products, None))}

    def _n_tasks(self) -> int:
        return len(self._seats(len(self.products.levels)))


class Shares(SampleAverage):
    """The shares in one market."""

    surface = MarketShares

    def __init__(self, fit: Fitted, people: People, products: Products, with_none: WithNone) -> None:
        size = len(products.levels)
        kind = fit.program.study_outcome
        if not kind.is_choice or (not kind.compares and size > 1):
            raise InputError(
                "Respondents judged one profile at a time, so the study does not say how they would choose "
                f"among products. `evaluate` gives a profile's {kind.value_name}."
            )
        electorate = people.electorate(fit)
        super().__init__(Respondents(fit, [electorate]))
        self.products = products
        self.none = includes_none(fit.program.offers_none, with_none)
        status_quo, warnings = status_quo_for(fit, electorate, self.none, with_none)
        warn_all(warnings)
        self.seating = seating_for(fit, size, self.none).meeting(status_quo)
        self.warnings = layout_warnings(self.seating.program, size)

    @classmethod
    def of(cls, fit: Fitted, people: People, products: pd.DataFrame, with_none: WithNone) -> Self:
        """From a user's table."""
        return cls(fit, people, read_products(fit.data.tasks, products), with_none)

    def predictions(self, sample: Sample) -> MarketShares:
        return self.surface(*self.seated(sample))

    def seated(self, sample: Sample) -> tuple[Program, Any, Seating, Products]:
        """The first fields of a surface of this market."""
        return self.seating.program, sample.population, self.seating, self.products


@refusing(
    {
        ("opponent",): "Make each rival a row of `products`.",
        ("margin",): "For a product's profit, use `price_curve` or `evaluate`.",
    }
)
def shares(
    fit: Fit,
    products: ProductTable,
    *,
    among: Mapping[str, Any] | None = None,
    by: str | Sequence[str] | None = None,
    population: Population | None = None,
    respondents: str = "new",
    with_none: WithNone = None,
    prob: float = 0.95,
    progress: bool = True,
) -> EstimateTable:
    """The share of choices that each product wins when they all compete, with both intervals.

    Shares are averaged over the respondents, with their survey weights and any variables of their own, and
    over the orders in which the products could be shown.

    Parameters
    ----------
    fit
        The fitted outcome model. If it has a utility, as the built-in logit models do, there may be any
        number of products. Otherwise there must be as many as in a task of the study.
    products
        A DataFrame or a file, with a row for each product and a column for each factor. Their names are the
        index, or a file's first other column. A numeric factor may take any value, with a warning outside
        the range that was shown. A combination that the design forbids is refused.
    among, by, population, respondents
        Who chooses, as in `optimize`. With `by`, ``group`` comes first in the index.
    with_none
        Whether "none" competes too. By default it does if the study offered it, and each person meets their
        own status quo. ``{factor: level}`` gives everybody the same one.
    prob
        The probability of the intervals.
    progress
        Say what a long step is doing.

    Returns
    -------
    DataFrame
        The columns of `Result.summary`, indexed as `products`, and then a row ``"none"`` if it competes.

    Examples
    --------
    >>> import pandas as pd
    >>> import bayespolicy as bp
    >>> fit = bp.fit(bp.datasets.candidates(), draws=200)
    >>> products = pd.DataFrame({name: labels[:2] for name, labels in fit.data.design.levels.items()})
    >>> bp.shares(fit, products)["estimate"].sum().round(6).item()
    1.0
    """
    require_prob(prob)
    offered = opened(products, fitted_of(fit).data.design)

    def table(fitted: Fitted, people: People) -> EstimateTable:
        with stage("Examining the model", progress):
            market = Shares.of(fitted, people, offered, with_none)
        index = _with_none(offered.index) if market.none else offered.index
        found, error, warnings = _simulated(market, progress)
        found = found[: len(index)]
        summary = summary_of(found, index, prob, fitted.program.link == "logit")
        return reported(summary, found, "shares", prob, market.warnings + warnings, integration_error=error)

    return for_people(fit, People(among, by, None, population, respondents), table)


@refusing(
    {
        ("opponent",): "Make each rival a row of `products`.",
        ("by",): "Call it for each group, with `among`.",
    }
)
def price_curve(
    fit: Fit,
    products: ProductTable,
    price: str,
    *,
    product: Hashable | None = None,
    prices: Sequence[Any] | None = None,
    margin: Margin | None = None,
    among: Mapping[str, Any] | None = None,
    population: Population | None = None,
    respondents: str = "new",
    with_none: WithNone = None,
    prob: float = 0.95,
    progress: bool = True,
) -> EstimateTable:
    """One product's share, and its profit, as its price varies and the other products stay as they are.

    Parameters
    ----------
    fit, products, among, population, respondents, with_none, prob, progress
        As in `shares`.
    price
        The numeric factor that varies.
    product
        The row of `products` whose price varies. The default is the first.
    prices
        The values to try. The default is 21, from the lowest level to the highest, less any at which the
        design forbids the product.
    margin
        What the product earns when it is chosen. Its profit is that times its share.

    Returns
    -------
    DataFrame
        The columns of `Result.summary`, indexed by ``(quantity, price)``. The quantities are ``"share"``
        and, with a `margin`, ``"profit"``.

    Examples
    --------
    >>> import numpyro, pandas as pd
    >>> import bayespolicy as bp
    >>> design = bp.Design({"price": ["$1", "$2", "$3"]}, numeric=["price"])
    >>> def model(tasks, outcome=None):
    ...     slope = numpyro.sample("slope", numpyro.distributions.Normal(0, 1))
    ...     bp.models.observe(tasks, slope * tasks.numeric["price"], outcome)
    >>> fit = bp.fit(bp.simulate(design, model, {"slope": -1}), draws=200)
    >>> curve = bp.price_curve(fit, pd.DataFrame({"price": [2, 2]}), "price", prices=[1, 1.5, 3])
    >>> curve.loc["share", "estimate"].is_monotonic_decreasing
    True
    """
    require_prob(prob)
    require_amounts(margin)
    design = fitted_of(fit).data.design
    require_numeric(design, price)
    offered = opened(products, design)
    given = read_products(fit.data.tasks, offered)
    row = 0 if product is None else row_of(offered.index, product, "product")
    tried, repriced = _repriced(fit, take(given, row), price, prices)
    rivals = take(given, np.arange(len(offered)) != row)
    multipliers = {"share": np.ones(len(tried))}
    if margin is not None:
        multipliers["profit"] = product_margins(design, margin, repriced)
    index = pd.MultiIndex.from_product([list(multipliers), tried], names=["quantity", price])

    def table(fitted: Fitted, people: People) -> EstimateTable:
        with stage("Examining the model", progress):
            market = Shares(fitted, people, given, with_none)
        competition = Competition(market.respondents, market.seating, design, Products.no(design), rivals)
        curve, error, warnings = _simulated(Offers(competition, take(repriced, np.s_[:, None])), progress)
        found = Estimates.joined(list(map(curve.scaled, multipliers.values())))
        wholes = np.concatenate(list(multipliers.values())) * (fitted.program.link == "logit")
        facts = {"product": str(offered.index[row]), "integration_error": error}
        summary = summary_of(found, index, prob, wholes)
        return reported(summary, found, "price_curve", prob, market.warnings + warnings, **facts)

    return for_people(fit, People(among, population=population, respondents=respondents), table)


def require_numeric(design: Design, price: str) -> None:
    """Refuse a price that is not a numeric factor."""
    design.factor_index(price)
    if price not in design.numeric:
        raise InputError(
            f"{price!r} is not a numeric factor, so it has no values between its levels. Read the study with "
            f"numeric=[{price!r}], and fit again."
        )


def level_shares(design: Design, factor: str, cells: np.ndarray) -> np.ndarray:
    """``[level]``: those of one factor, under some probabilities of cells."""
    f = design.factor_index(factor)
    return (cells @ space_of(design).cell_levels)[design.offsets[f] : design.offsets[f + 1]]


def product_names(products: pd.DataFrame) -> pd.Index:
    """One name for each row, which no other has."""
    names = products.index
    if names.nlevels > 1:
        names = pd.Index([", ".join(map(str, name)) for name in names])
    if names.has_duplicates:
        twice = listing(names[names.duplicated()].unique())
        raise InputError(f"Several products are called {twice}. Give each a name of its own.")
    return names


def row_of(names: pd.Index, name: Any, what: str) -> int:
    """The row of one product, whose name may be given as text."""
    rows = [row for row, each in enumerate(names) if each == name or str(each) == str(name)]
    if not rows:
        raise unknown(what, name, names)
    if len(rows) > 1:
        raise InputError(f"{len(rows)} products are called {name!r}. Give each a name of its own.")
    return rows[0]


def _simulated(quantity: SampleAverage, progress: bool) -> tuple[Estimates, float, list[WarningRecord]]:
    """The shares, their integration error, and the warnings."""
    answer = estimate(quantity, "Simulating the market", progress)
    found = answer.estimates
    warnings = answer.warnings
    if np.abs(found.value - 0.5).max() > 0.5 + 1e-9:
        text = "The linear model predicts a share outside 0 to 1 for these products. Use `models.Logit()`."
        warnings.append(WarningRecord("share_out_of_bounds", text))
    # Products that are alike have equal shares, whose errors are only rounding.
    certain = found.se <= _ROUNDING
    return found.through(np.diag(1.0 - certain), found.value, found.draws), answer.check.error, warnings


def _with_none(index: pd.Index) -> pd.Index:
    """The products' index, and then "none"."""
    if NONE in index.get_level_values(0).astype(object):
        raise InputError(f"A product is called {NONE!r}, as is the row of those who choose none. Rename it.")
    if isinstance(index, pd.MultiIndex):
        return pd.MultiIndex.from_tuples([*index, (NONE, *[""] * (index.nlevels - 1))], names=index.names)
    return pd.Index([*index, NONE], name=index.name)


def _repriced(fit: Fit, product: Products, price: str, prices: Any) -> tuple[np.ndarray, Products]:
    """The prices to try, in rising order, and the product at each."""
    design = fit.data.design
    space = space_of(design)
    label = space.labels_of(product.levels)
    if not space.applies[label, design.factor_index(price)]:
        raise InputError(f"{price!r} does not apply to this product's label. Choose another `product`.")
    if prices is None:
        shown = level_shares(design, price, space.possible[label]) > 0
        own_levels = np.array(design.numeric[price])[shown[: len(design.numeric[price])]]
        if space.label is not None:  # a level stands for the values nearest to it, which may stop short of it
            own_levels = own_levels.clip(*shown_range(fit.data.tasks, price, label))
        tried = np.linspace(own_levels.min(), own_levels.max(), _CURVE_POINTS).round(12)
    else:
        tried = np.unique(exact_values(design, price, as_list(prices)))
        if not len(tried):
            raise InputError("`prices` is empty. List at least one, or leave it out.")
    own = repeated(product, len(tried)).with_values(design, price, tried)
    allowed = (space.cells_of(own.levels) >= 0).all(axis=1)
    if prices is not None and not allowed.all():
        raise InputError(
            f"The design forbids this product at a {price!r} of {tried[~allowed][0]:g}. Change `prices`."
        )
    warn_all(range_warnings(fit.data.tasks, {price: tried[allowed]}, label))
    return tried[allowed], take(own, allowed)


def product_margins(design: Design, margin: Margin, products: Products, needed: Any = True) -> np.ndarray:
    """``[product]``, at the exact values of the numeric factors. Those that are `needed` must be known."""
    require_known(margin, design, (products.onehot(design).T & needed).any(axis=1))
    margins = profile_amounts(margin, design, products.levels)
    departures = products.exact - space_of(design).values_of(products.levels)
    for factor, departure in zip(design.numeric, departures.T, strict=True):
        per_unit = margin.amounts.get(factor, 0.0)
        if not isinstance(per_unit, Mapping):
            margins = margins + per_unit * departure
        elif departure.any():
            raise InputError(
                f"`margin` gives {factor!r} an amount for each level, so it has none between them. Give it a "
                "number per unit, or keep to the levels, with `prices` for the price."
            )
    return margins
