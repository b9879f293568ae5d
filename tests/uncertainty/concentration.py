"""A new quantity, written as docs/architecture.md says: how concentrated a market's shares are."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import pandas as pd

from bayespolicy.inference.fit import fitted_of
from bayespolicy.quantities.markets.shares import MarketShares, Shares
from bayespolicy.questions.people import People
from bayespolicy.results.estimate_table import reported, summary_of
from bayespolicy.uncertainty.engine import estimate


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Herfindahl(MarketShares):
    def outputs(self, predictions):
        index = jnp.sum(super().outputs(predictions) ** 2)
        return jnp.stack([index, 1 / index])


class Concentration(Shares):
    surface = Herfindahl


def concentration(fit, products, among=None, with_none=None, prob=0.95):
    quantity = Concentration.of(fitted_of(fit), People(among), products, with_none)
    answer = estimate(quantity, "Measuring concentration", progress=False)
    summary = summary_of(answer.estimates, pd.Index(["index", "effective products"], name="measure"), prob)
    return reported(summary, answer.estimates, "concentration", prob, answer.warnings)
