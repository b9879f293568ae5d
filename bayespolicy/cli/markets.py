"""The commands about a market: `shares`, `equilibrium` and `lines`."""

import pandas as pd

import bayespolicy as bp
from bayespolicy._errors import InputError, require_count, unknown
from bayespolicy.cli.questions import market_of, products_of, question_of
from bayespolicy.cli.run import Run
from bayespolicy.data.products import Products, checked_products
from bayespolicy.display.simulator import page
from bayespolicy.quantities.markets.best import line_space, require_lines
from bayespolicy.quantities.markets.equilibrium import game_rules
from bayespolicy.quantities.markets.shares import product_names, require_numeric
from bayespolicy.questions.goal import Goal
from bayespolicy.results.text import tables_text

_SIMULATOR = "simulator.html"
_NEEDS = {  # of `shares`: the other settings without which each has no use
    "baseline": ["price"],
    "with_none": ["products"],
    "margin": ["products", "price"],
    "product": ["products", "price"],
    "elasticities": ["products", "price"],
}


def shares(run: Run) -> None:
    """Some products' shares and simulator and, given a price, willingness to pay and a price curve."""
    study = run.study
    price = study.get("price")
    needs = _NEEDS | ({"margin": ["products"]} if "out" in study else {})  # the simulator takes it
    for name, others in needs.items():
        if name in study and (missing := [key for key in others if key not in study]):
            raise InputError(f"`{name}` has no use without --{missing[0]}. Give that too, or leave it out.")
    if {"by", "products", "price"} <= study.settings.keys():
        raise InputError("A price curve is for one group at a time. Use --among in place of --by.")
    if price is None and "products" not in study:
        raise InputError("Give the market with --products FILE, or ask for willingness to pay with --price.")
    if price is None and "allow" in study:  # a study file may hold it for `optimize`
        run.console.warn("Without --price, `shares` does not use `allow`.")
    run.reserve(["shares.txt", _SIMULATOR], ["shares", "price_curve", "elasticities", "willingness_to_pay"])
    market = market_of(study, run.data)
    margin = market.pop("margin", None)
    products = products_of(study, "products", run.data) if "products" in study else None
    product = str(study.get("product")) if "product" in study else None
    if products is not None and product is not None and product not in products.index:
        raise unknown("product", product, products.index)
    if price is not None:
        require_numeric(run.data.design, price)
    tables = {}
    if products is not None:
        tables["shares"] = run.ask(bp.shares, products, **market)
    if products is not None and price is not None:
        tables["price_curve"] = run.ask(
            bp.price_curve, products, price, product=product, margin=margin, **market
        )
    if study.get("elasticities"):
        tables["elasticities"] = run.ask(bp.elasticities, products, price, **market)
    if price is not None:
        asked = study.given(["among", "by", "population", "respondents", "baseline", "allow"])
        tables["willingness_to_pay"] = run.ask(bp.willingness_to_pay, price, **asked)
    _answer(run, **tables)
    if run.folder and products is not None:
        goal = Goal.of(market)
        try:
            html = page(run.fit, products, margin, goal.people, goal.market.with_none, 0.95, run.progress)
            run.keep({_SIMULATOR: html})
        except InputError as error:
            run.console.warn(f"There is no {_SIMULATOR}. {error}")


def equilibrium(run: Run) -> None:
    """The prices at which no firm would gain by changing its own."""
    study = run.study
    study.require("products", "price", "margin")
    run.reserve(["equilibrium.txt"], ["price_equilibrium"])
    market = market_of(study, run.data)
    products = products_of(study, "products", run.data)
    rules = {name: study.get(name) for name in ("price", "firms", "fixed", "bounds")}
    given = checked_products(run.data.tasks, products, "products")[0]
    game_rules(run.data.tasks, given, product_names(products), margin=market["margin"], **rules)  # a check
    _answer(run, price_equilibrium=run.ask(bp.price_equilibrium, products, **rules, **market))


def lines(run: Run) -> None:
    """The best products to offer together."""
    study = run.study
    study.require("size")
    run.reserve(["lines.txt"], ["best_lines"])
    data = run.data
    question = question_of(study, data)
    own = products_of(study, "own", data) if "own" in study else None
    present = Products.no(data.design) if own is None else checked_products(data.tasks, own, "own")[0]
    goal = Goal.of(question)
    line_space(data.design, goal.constraints, study.get("size"), present, 0)  # a check
    require_lines(data.tasks, goal.market)
    if "best" in study:
        question["n"] = require_count("best", study.get("best"))
    _answer(run, best_lines=run.ask(bp.best_lines, study.get("size"), own=own, **question))


def _answer(run: Run, **tables: pd.DataFrame) -> None:
    run.answer(tables_text(*tables.values()))
    run.keep_tables(tables, "plot_market")
