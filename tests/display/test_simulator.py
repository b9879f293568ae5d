"""The simulator, driven in a browser, against Python's own answers."""

import os
import warnings

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy.special import softmax
from selenium.webdriver.common.keys import Keys

import bayespolicy as bp
from tests import browser, journeys, support
from tests.quantities.markets.known import (
    CHANCES,
    DESIGN,
    PRODUCTS,
    PROFILES,
    THETA,
    World,
    from_draws,
    table_of,
)
from tests.quantities.test_utilities import without_wifi

slow = pytest.mark.slow
MARKET = table_of(PRODUCTS[:3], list("abc"))
MARGIN = bp.Margin({"price": 1, "wifi": {"Yes": -0.3}}, base=-0.5)
FIGURES = ["estimate", "posterior_low", "posterior_high"]
SHARE, CHANGE, PROFIT, PROFIT_CHANGE = range(4)


@pytest.fixture(scope="module")
def driver():
    if not browser.is_installed() and os.environ.get("BAYESPOLICY_TEST_BROWSER") != "required":
        pytest.skip("chromium and chromedriver are not on PATH")
    with browser.chromium() as opened:
        yield opened


@pytest.fixture
def opened(driver, tmp_path):
    """Write a simulator and open it. Its script must raise no error."""

    def page(fit, products, **options):
        bp.simulator(fit, products, tmp_path / "market.html", progress=False, **options)
        return browser.Page(driver, tmp_path / "market.html")

    yield page
    assert not driver.get_log("browser")


def assert_shares(page, fit, products, within=6e-4, **options):
    """A page rounds to 0.001."""
    with warnings.catch_warnings(action="ignore", category=bp.AnalysisWarning):
        expected = bp.shares(fit, products, progress=False, **options)
    found = page.figures(SHARE)
    np.testing.assert_allclose(
        found[~found.index.str.contains("removed|total")], expected[FIGURES], atol=within
    )


@slow
def test_a_client_changes_a_price_adds_a_product_and_gets_pythons_figures(opened):
    fit = from_draws(World())
    page = opened(fit, MARKET, margin=MARGIN)
    assert_shares(page, fit, MARKET)
    assert not page.figures(CHANGE).to_numpy().any()

    page.set(0, "price", 2.6)
    page.press("Add a product")
    page.set(3, "brand", "B")
    page.set(3, "size", 2.5)
    scenario = table_of([[0, 2.6, 1, 1], *PRODUCTS[1:3], [1, 2.6, 1, 2.5]], [*"abc", "Product 4"])
    assert_shares(page, fit, scenario)
    both = (bp.shares(fit, scenario), bp.shares(fit, MARKET))
    change = bp.derive(lambda new, old: new - old.reindex(new.index, fill_value=0), *both)
    np.testing.assert_allclose(page.figures(CHANGE), change[FIGURES], atol=6e-4)

    for place in (0, 3):
        page.control(place, "Count in our total").send_keys(Keys.SPACE)
    gain = bp.derive(lambda new, old: 1.8 * (new["a"] + new["Product 4"]) - 0.5 * old["a"], *both)
    np.testing.assert_allclose(page.figures(PROFIT_CHANGE).loc[["Our total"]], gain[FIGURES], atol=6e-4)

    curve = bp.price_curve(fit, scenario, "price", prices=[2], margin=MARGIN)["estimate"]
    words = [svg.get_attribute("aria-label") for svg in page.driver.find_elements("tag name", "svg")]
    assert f"{curve['share', 2]:.1%} at 2," in words[0]
    assert f"{curve['profit', 2]:.3f} at 2," in words[1]

    page.choose("group: young")
    page.press("Remove", 1)
    assert_shares(page, fit, scenario.drop("b"), among={"group": "young"})
    assert page.figures(CHANGE).loc["b (removed)", "estimate"] < 0
    page.press("Back to the base case")
    assert_shares(page, fit, MARKET, among={"group": "young"})


@slow
def test_a_curved_utility_is_interpolated_and_not_extrapolated(opened):
    fit = from_draws(World(curved=True))
    page = opened(fit, MARKET, with_none=False)
    page.set(1, "price", 1.09)
    assert_shares(page, fit, MARKET.assign(price=[1.3, 1.09, 2]), within=1.5e-3, with_none=False)
    page.set(1, "price", 5)
    assert "can take price only from 1 to 4" in page.text("problem")
    assert page.text("results") == ""


def segments(tasks, outcome=None):
    """Two classes, each with a worth for every level, and a taste for wifi that differs within them."""
    theta = numpyro.sample("main", dist.Normal(0, 1).expand([22]).to_event(1))
    with numpyro.plate("respondent", tasks.n_respondents):
        segment = numpyro.sample("segment", dist.Bernoulli(logits=theta[20]))
        taste = numpyro.sample("taste", dist.Normal(0, 1.5 + theta[21]))
    utility = jnp.einsum("tal,tl->ta", tasks.onehot, theta[:20].reshape(2, 10)[segment[tasks.respondent]])
    bp.models.observe(tasks, utility + taste[tasks.respondent, None] * tasks.onehot[..., 7], outcome)


@slow
def test_classes_and_respondents_own_tastes_are_averaged_over(opened):
    rng = np.random.default_rng(0)
    draws = {"main": rng.normal(0, 0.6, 22) + rng.normal(0, 0.06, (1, 300, 22))}
    fit = bp.Fit.from_draws(segments, World().data(), draws)
    page = opened(fit, MARKET)
    page.set(0, "price", 4)  # it reads the levels, so only those and the base case's values are offered
    scenario = MARKET.assign(price=[4, 3.5, 2])
    assert_shares(page, fit, scenario, within=0.003)
    page.choose("segment: 2")
    assert_shares(page, fit, scenario, within=0.003, among={"segment": 2})


@slow
def test_each_label_has_its_own_factors_and_ranges(opened):
    rows = [("Air", 70, 60, "Yes"), ("Bus", 130, 20, "No"), ("Car", 100, 40, None)]
    market = pd.DataFrame(rows, columns=journeys.FACTORS)
    page = opened(journeys.known_fit(), market)
    assert not page.control(2, "wifi").is_displayed()
    page.set(0, "mode", "Car")
    assert "outside the range of 90 to 150" in page.card(0).text
    assert_shares(
        page, journeys.known_fit(), market.assign(mode=["Car", "Bus", "Car"], wifi=[None, "No", None])
    )


@slow
def test_the_first_label_may_lack_a_factor_that_interacts(opened):
    rows = [("Auto", None, "Low"), ("Bus", "Yes", "Low"), ("Bus", "Yes", "High"), ("Bus", "No", "Low")]
    page = opened(without_wifi("Auto"), pd.DataFrame(rows, columns=["mode", "wifi", "price"]))
    found = page.figures(SHARE)["estimate"]
    np.testing.assert_allclose(found[~found.index.str.contains("total")], softmax([0, 4, 0, 0]), atol=6e-4)


@slow
def test_labels_stay_text_and_what_the_study_never_showed_is_flagged(opened):
    odd = "</script><b id='planted'>{{ 7 * 7 }}"
    design = bp.Design(
        {"brand": ["A", odd, "New"], "price": [1, 2, 3]},
        {"brand": {"A": 0.5, odd: 0.5, "New": 0}},
        forbid=[{"brand": "A", "price": 3}],
        numeric=["price"],
    )

    def model(tasks, outcome=None):
        slope = numpyro.sample("main", dist.Normal(0, 1).expand([1]).to_event(1))
        bp.models.observe(tasks, slope * tasks.numeric["price"], outcome)

    fit = bp.Fit.from_draws(model, support.study(design), support.spread_draws([-1], 0.1))
    page = opened(fit, pd.DataFrame({"brand": [odd, "A"], "price": [1, 2]}, [odd, "b"]))
    assert list(page.figures(SHARE).index) == [odd, "b"]
    assert not page.driver.find_elements("id", "planted")
    page.set(0, "price", 3.5)
    assert "outside the range of 1 to 3 that respondents saw" in page.card(0).text
    page.set(0, "brand", "New")
    assert "never shows" in page.card(0).text
    page.set(1, "price", 2.6)
    assert "b: The design forbids" in page.text("problem")
    page.set(1, "price", "")
    assert "Give price a number" in page.text("problem")


def test_the_file_holds_nothing_of_a_respondent_and_asks_for_nothing(tmp_path):
    frame = table_of(np.random.default_rng(0).choice(PROFILES, 40, p=CHANCES)).assign(note="planted")
    frame["price"] = frame["price"].map("${:g}".format)
    frame = frame.assign(
        id=[f"planted{row // 2}" for row in range(40)], task=1, won=np.resize([1, 0, 0, 1], 40)
    )
    frame["group"] = np.resize(["old", "old", "young", "young"], 40)
    roles = {"outcome": "won", "respondent": "id", "task": "task"}
    data = bp.read(frame, **roles, covariates=["group", "note"], design=DESIGN)
    fit = bp.Fit.from_draws(World(2, none=False).model, data, support.spread_draws(THETA, 0.05))
    bp.simulator(fit, MARKET, tmp_path / "market.html")
    text = (tmp_path / "market.html").read_text(encoding="utf-8")
    assert "group: young" in text
    assert "planted" not in text
    assert "default-src 'none'" in text
    with pytest.raises(bp.InputError, match="no respondent's own utilities"):
        bp.simulator(fit, MARKET, tmp_path / "known.html", respondents="known")


def three_way(tasks, outcome=None):
    theta = numpyro.sample("main", dist.Normal(0, 1).expand([1]).to_event(1))
    bp.models.observe(tasks, theta * tasks.levels[..., :3].prod(axis=-1), outcome)


@slow
def test_other_models_are_refused_by_name(tmp_path):
    fit = bp.Fit.from_draws(three_way, World().data(), support.spread_draws([1], 0.1))
    with pytest.raises(bp.InputError, match=r"model three_way, which .* more than main effects"):
        bp.simulator(fit, MARKET, tmp_path / "market.html")
    with pytest.raises(bp.InputError, match="model model, which is no logit"):
        bp.simulator(from_draws(World(4, context=True)), MARKET, tmp_path / "market.html")
    assert not list(tmp_path.iterdir())
