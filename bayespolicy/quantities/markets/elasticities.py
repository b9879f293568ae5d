"""How each product's share responds to each product's price, or to any other numeric factor."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import pandas as pd

from bayespolicy._arrays import Array
from bayespolicy._errors import InputError, require_prob
from bayespolicy._progress import stage
from bayespolicy.data.products import ProductTable, WithNone
from bayespolicy.inference.fit import Fit, fitted_of
from bayespolicy.inference.fitted import Fitted
from bayespolicy.policy.contest import Predictions
from bayespolicy.quantities.arguments import refusing
from bayespolicy.quantities.groups import for_people
from bayespolicy.quantities.markets.demand import Demand
from bayespolicy.quantities.markets.shares import Shares, product_names, require_numeric
from bayespolicy.questions.people import People, Population
from bayespolicy.readers.products import opened
from bayespolicy.results.estimate_table import EstimateTable, reported, summary_of
from bayespolicy.uncertainty.engine import estimate
from bayespolicy.uncertainty.functions import SampleAverage
from bayespolicy.uncertainty.population import Sample


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class ElasticDemand(Demand):
    """Its outputs are the flattened ``[product, with respect to]`` elasticities."""

    def outputs(self, predictions: Predictions) -> Array:
        shares, slopes = self.slopes(predictions, self.centre)
        return (slopes * self.centre / shares[:, None]).ravel()


class Elasticities(SampleAverage):
    """Those of one market."""

    def __init__(self, market: Shares, factor: str) -> None:
        super().__init__(market.respondents)
        self.market = market
        self.factor = factor

    def predictions(self, sample: Sample) -> ElasticDemand:
        values = self.market.products.values(self.fit.data.design, self.factor)
        return ElasticDemand(*self.market.seated(sample), values, self.factor, 1)


@refusing({("opponent",): "Make each rival a row of `products`."})
def elasticities(
    fit: Fit,
    products: ProductTable,
    factor: str,
    *,
    among: Mapping[str, Any] | None = None,
    by: str | Sequence[str] | None = None,
    population: Population | None = None,
    respondents: str = "new",
    with_none: WithNone = None,
    prob: float = 0.95,
    progress: bool = True,
) -> EstimateTable:
    """The percentage by which each product's share moves when one product's price rises by 1%.

    That is the derivative of the logarithm of the share by the logarithm of the price. It is 0 with respect
    to a product that has no price.

    Parameters
    ----------
    fit, products, among, by, population, respondents, with_none, prob, progress
        As in `shares`.
    factor
        The price, or any other numeric factor.

    Returns
    -------
    DataFrame
        The columns of `Result.summary`, indexed by ``(product, with respect to)``. Use
        ``table["estimate"].unstack()`` for the matrix.

    Examples
    --------
    >>> import numpyro, pandas as pd
    >>> import bayespolicy as bp
    >>> design = bp.Design({"price": ["$1", "$2", "$3"]}, numeric=["price"])
    >>> def model(tasks, outcome=None):
    ...     slope = numpyro.sample("slope", numpyro.distributions.Normal(0, 1))
    ...     bp.models.observe(tasks, slope * tasks.numeric["price"], outcome)
    >>> fit = bp.fit(bp.simulate(design, model, {"slope": -1}), draws=200)
    >>> bp.elasticities(fit, pd.DataFrame({"price": [2, 2]}), "price")["estimate"].round().tolist()
    [-1.0, 1.0, 1.0, -1.0]
    """
    require_prob(prob)
    offered = opened(products, fitted_of(fit).data.design)

    def table(fitted: Fitted, people: People) -> EstimateTable:
        require_numeric(fitted.data.design, factor)
        with stage("Examining the model", progress):
            market = Shares.of(fitted, people, offered, with_none)
        index = pd.MultiIndex.from_product([product_names(offered)] * 2, names=["product", "with respect to"])
        answer = estimate(Elasticities(market, factor), "Finding the elasticities", progress)
        found = answer.estimates
        if not found.draws.any():
            raise InputError(
                f"No share moves with {factor!r}. The market needs something to choose between, a product "
                f"whose {factor!r} is not 0, and a program that reads `tasks.numeric[{factor!r}]`."
            )
        warnings = market.warnings + answer.warnings
        facts = {"factor": factor, "integration_error": answer.check.error}
        return reported(summary_of(found, index, prob), found, "elasticities", prob, warnings, **facts)

    return for_people(fit, People(among, by, None, population, respondents), table)
