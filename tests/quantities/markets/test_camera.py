"""Pricing a camera on the study of Allenby and others (2014). The rivals and the costs are made up."""

import warnings

import pandas as pd
import pytest

import bayespolicy as bp

FEATURES = {"pixels": "high", "zoom": "high", "video": "yes", "swivel": "yes", "wifi": "yes"}


@pytest.mark.slow
def test_the_most_profitable_price_is_inside_the_range(shared):
    roles = {"outcome": "choice", "respondent": "id", "task": "task", "none": {"is_none": 1}}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bp.AnalysisWarning)  # of the fixed design
        fit = bp.fit(bp.read(shared / "camera.csv", **roles, numeric=["price"]), draws=400)
    rivals = pd.DataFrame(
        [
            ["sony", "high", "high", "yes", "no", "yes", 2.29],
            ["nikon", "high", "low", "yes", "no", "no", 1.79],
            ["panasonic", "low", "low", "yes", "no", "no", 1.29],
        ],
        columns=["brand", *FEATURES, "price"],
    )
    costs = {feature: {level: -0.1} for feature, level in FEATURES.items()}  # in hundreds of dollars
    asked = {
        "opponent": rivals,
        "allow": {"brand": ["canon"]},
        "margin": bp.Margin({"price": 1, **costs}, -0.6),
    }

    prices = bp.optimize(fit, **asked).summary().loc["price"]
    likeliest = prices["estimate"].idxmax()
    assert likeliest not in prices.index[[0, -1]]
    for kind in ("delta", "posterior"):
        assert prices.loc[likeliest, f"{kind}_low"] > prices[f"{kind}_high"].iloc[[0, -1]].max()

    best = bp.best_profiles(fit, 1, **asked)
    assert best.loc[1, "price"] not in prices.index[[0, -1]]
    market = pd.concat([best[rivals.columns], rivals], ignore_index=True)
    profit = bp.price_curve(fit, market, "price", margin=asked["margin"]).loc["profit", "estimate"]
    assert profit[float(best.loc[1, "price"])] == pytest.approx(best.loc[1, "estimate"])
    assert abs(profit.idxmax() - float(best.loc[1, "price"])) < 0.5
