"""`shares`, `equilibrium`, `lines`, a saved fit, and the flags of `optimize` for markets and constraints."""

import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import bayespolicy as bp
from bayespolicy.cli.parser import parse
from bayespolicy.cli.study import Study
from tests import journeys
from tests.quantities.markets.known import THETA, World, from_draws
from tests.readers.test_status_quo import NEW, clinics

READING = ["--outcome", "outcome", "--respondent", "respondent", "--task", "task", "--numeric", "price"]
READING += ["--factors", "brand,price,wifi", "--interactions", "none", "--draws", "100"]
PRODUCTS = "name,brand,price,wifi\n=ours,A,$1.50,Yes\ntheirs,B,2,No\n"
MARGIN = ["--margin", "price=1", "--margin", "wifi=Yes:-0.4", "--margin", "base=-0.5"]
PRICING = ["--products", "shares.csv", "--price", "price"]


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    path = tmp_path_factory.mktemp("market") / "study.csv"
    data = bp.simulate(
        from_draws(World(2, none=False)), parameters={"main": THETA}, respondents=1000, tasks=1
    )
    data.to_frame().to_csv(path, index=False)
    return path


def fit_of(study):
    roles = {"outcome": "outcome", "respondent": "respondent", "task": "task"}
    data = bp.read(study, **roles, factors=["brand", "price", "wifi"], numeric=["price"])
    return bp.fit(data, bp.models.Logit(interactions="none"), draws=100)


def test_flags_become_what_a_study_file_holds(tmp_path):
    flags = [*MARGIN, "--budget", "time=1:30:2", "--budget", "at_most=3", "--no-with-none"]
    flags += [
        "--forbid",
        "job=R & D & job=Sales & degree=No",
        "--opponent",
        "rivals.csv",
        "--reference",
        "a=x:1",
    ]
    settings = Study.of(*parse(["optimize", "study.csv", *flags]))
    assert tomllib.loads(settings.as_toml()) == {
        "source": "study.csv",
        "margin": {"amounts": {"price": 1, "wifi": {"Yes": -0.4}}, "base": -0.5},
        "budget": {"amounts": {"time": {"1:30": 2}}, "at_most": 3},
        "with_none": False,
        "forbid": [{"job": ["R & D", "Sales"], "degree": "No"}],
        "opponent": "rivals.csv",
        "reference": {"a": {"x": 1}},
    }
    (tmp_path / "study.toml").write_text(settings.as_toml())
    again = Study.of("optimize", str(tmp_path / "study.toml"), {})
    assert again.as_toml() == settings.as_toml()
    assert again.get("opponent") == str(tmp_path / "rivals.csv")


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["shares"], "--products FILE"),
        (["shares", "--products", "bad.csv"], "In `products`: Unknown level of 'brand'"),
        (["shares", "--products", "shares.csv", "--out", "."], "would replace the input"),
        (["shares", "--products", "shares.csv", *MARGIN], "no use without --price"),
        (["shares", "--products", "shares.csv", "--price", "price", "--product", "x"], "Unknown product"),
        (["shares", "--price", "brand"], "not a numeric factor"),
        (["shares", "--price", "price", "--elasticities"], "no use without --products"),
        (["equilibrium", "--products", "shares.csv", "--price", "price"], "needs --margin"),
        (["equilibrium", *PRICING, "--margin", "base=1"], "an amount per unit"),
        (["equilibrium", *PRICING, *MARGIN, "--firms", "mine=Us"], "Unknown product in `firms`"),
        (["equilibrium", *PRICING, *MARGIN, "--firms", "maker"], "Unknown factor in `firms`"),
        (["lines"], "needs --size"),
        (["lines", "--size", "19"], "only 18 profiles"),
        (["lines", "--size", "2", "--own", "bad.csv"], "In `own`: Unknown level of 'brand'"),
        (["optimize", "--opponent", "bad.csv"], "In `opponent`: Unknown level of 'brand'"),
        (["optimize", "--with_none"], "offered no 'none'"),
        (["optimize", "--margin", "wifi=Yes"], "factor=level:number"),
        (["optimize", "--budget", "price=1"], "no limit"),
        (["optimize", "--budget", "price=1", "--budget", "at_most=0.5"], "Nothing meets the budget"),
        (["optimize", "--reference", "wifi=Yes"], "leaves out"),
        (["optimize", "--assign", "covariates"], "--by cluster"),
        (["optimize", "--assign", "covariates", "--by", "group", "--groups", "group"], "is a covariate"),
        (["optimize", "--budget", "at_most=3"], "no costs"),
    ],
)
def test_bad_questions_are_refused_before_the_fit(run, study, words, message):
    Path("shares.csv").write_text(PRODUCTS)
    Path("bad.csv").write_text(PRODUCTS.replace(",B,", ",Z,"))
    ran = run(words[0], study, *READING, *words[1:])
    assert ran.status == 2
    assert message in ran.err
    assert "Fitting" not in ran.err


def test_a_flag_for_the_limit_or_the_base_keeps_the_study_files_amounts(tmp_path):
    file = tmp_path / "study.toml"
    file.write_text(
        'source = "study.csv"\n'
        "budget = { amounts = { price = 1 }, at_most = 2 }\n"
        "margin = { amounts = { price = 1 }, base = -1 }\n"
    )
    settings = Study.of(*parse(["optimize", file, "--budget", "at_most=3", "--margin", "size=2"]))
    assert settings.get("budget") == {"amounts": {"price": 1}, "at_most": 3}
    assert settings.get("margin") == {"amounts": {"size": 2}}


def test_a_guess_in_reading_the_products_gets_its_warning(run, study):
    Path("products.csv").write_text("brand;price;wifi\nA;1,250;Yes\nB;2;No\n")
    ran = run("shares", study, *READING, "--products", "products.csv", "--price", "brand")
    assert "warning: In `products`: Read the commas in 'price' as decimal points" in ran.err


@pytest.mark.slow
def test_shares_writes_what_python_gives(run, study):
    Path("products.csv").write_text(PRODUCTS)
    ran = run(
        "shares", study, *READING, "--products", "products.csv", "--price", "price", *MARGIN, "--out", "out"
    )
    assert ran.status == 0, ran.err
    assert "Willingness to pay, in units of price" in ran.out
    written = pd.read_csv("out/shares.csv", index_col=0)
    expected = bp.shares(fit_of(study), pd.read_csv("products.csv", index_col=0))
    assert list(written.index) == ["'=ours", "theirs"]
    assert written.to_numpy() == pytest.approx(expected.to_numpy())
    assert set(pd.read_csv("out/price_curve.csv")["quantity"]) == {"share", "profit"}
    assert len(list(Path("out").glob("*.png"))) == 3
    assert '"name": "=ours"' in Path("out/simulator.html").read_text(encoding="utf-8")


@pytest.mark.slow
def test_later_scenarios_use_a_saved_fit_and_write_what_python_gives(run, study):
    Path("shares.csv").write_text(PRODUCTS)
    products = pd.read_csv("shares.csv", index_col=0)
    margin = bp.Margin({"price": 1, "wifi": {"Yes": -0.4}}, base=-0.5)
    shared = [study, *READING, "--fit", "out/fit.nc", "--out", "out", *MARGIN]
    first = run(
        "equilibrium", *shared, *PRICING, "--firms", "brand", "--fixed", "theirs", "--bounds", "1,3.5"
    )
    second = run("lines", *shared, "--size", "2", "--own", "shares.csv", "--allow", "brand=A", "--best", "2")
    third = run("shares", *shared, *PRICING, "--elasticities")
    assert [ran.status for ran in (first, second, third)] == [0, 0, 0], first.err + second.err + third.err
    assert ["Fitting" in ran.err for ran in (first, second, third)] == [True, False, False]
    assert "Line 2" in second.out
    fit = fit_of(study)
    expected = {
        "price_equilibrium": bp.price_equilibrium(
            fit, products, "price", margin=margin, fixed="theirs", bounds=(1, 3.5)
        ),
        "best_lines": bp.best_lines(fit, 2, 2, own=products, margin=margin, allow={"brand": "A"}),
        "elasticities": bp.elasticities(fit, products, "price"),
    }
    for name, table in expected.items():
        assert list(pd.read_csv(f"out/{name}.csv")["posterior_low"]) == pytest.approx(
            list(table["posterior_low"])
        )
        assert Path(f"out/{name}.png").stat().st_size


def test_a_saved_fit_of_anything_else_is_refused(run, study):
    fit_of(study).save("fit.nc")
    before = Path("fit.nc").read_bytes()
    frame = pd.read_csv(study)
    frame.loc[:1, "outcome"] = 1 - frame.loc[:1, "outcome"]
    frame.to_csv("changed.csv", index=False)
    for source, flags, message in (
        (study, ["--seed", "3"], "fitted with another 'seed'"),
        (study, ["--prior_only"], "fitted with another 'prior_only'"),
        (study, ["--groups", "group"], "not the model as it is now"),
        ("changed.csv", [], "a fit of other data"),
    ):
        ran = run("shares", source, *READING, "--price", "price", "--fit", "fit.nc", *flags)
        assert (ran.status, message in ran.err) == (2, True), ran.err
    assert Path("fit.nc").read_bytes() == before


@pytest.mark.slow
@pytest.mark.parametrize("setting", [{"weights": "w"}, {"randomised": "w"}, {"dual_response": {"w": 0}}])
def test_a_saved_fit_is_refused_once_a_setting_of_the_reader_is_left_out(run, study, setting):
    frame = pd.read_csv(study)
    frame["w"] = frame["respondent"] % 2 + ("weights" in setting)
    frame.to_csv("more.csv", index=False)
    roles = {name: name for name in ("outcome", "respondent", "task")}
    data = bp.read("more.csv", **roles, factors=["brand", "price", "wifi"], numeric="price", **setting)
    bp.fit(data, bp.models.Logit("none"), draws=100, prior_only=True).save("fit.nc")
    ran = run("shares", "more.csv", *READING, "--price", "price", "--fit", "fit.nc", "--prior_only")
    assert (ran.status, "a fit of other data" in ran.err) == (2, True), ran.err


@pytest.mark.slow
def test_optimize_takes_rivals_a_margin_and_constraints(run, study):
    Path("rivals.csv").write_text(PRODUCTS)
    flags = ["--opponent", "rivals.csv", *MARGIN, "--budget", "wifi=Yes:1", "--budget", "at_most=0.2"]
    ran = run(
        "optimize", study, *READING, *flags, "--forbid", "brand=A & price=$1", "--best", "2", "--out", "out"
    )
    assert ran.status == 0, ran.err
    expected = bp.optimize(
        fit_of(study),
        opponent=pd.read_csv("rivals.csv", index_col=0),
        margin=bp.Margin({"price": 1, "wifi": {"Yes": -0.4}}, base=-0.5),
        budget=bp.Budget({"wifi": {"Yes": 1}}, 0.2),
        forbid=[{"brand": "A", "price": "$1"}],
    )
    pd.testing.assert_frame_equal(bp.load("out/result.nc").summary(), expected.summary())
    assert list(pd.read_csv("out/best_profiles.csv")["wifi"]) == ["No", "No"]
    assert "flatters" in ran.out


@pytest.mark.slow
def test_a_strong_penalty_keeps_the_policy_at_the_reference(run, study):
    flags = ["--reference", "wifi=Yes:0.2", "--reference", "wifi=No:0.8", "--strength", "1000"]
    ran = run("optimize", study, *READING, *flags, "--out", "out")
    assert ran.status == 0, ran.err
    policy = pd.read_csv("out/policy.csv", index_col=[0, 1])["estimate"]
    assert policy["wifi", "Yes"] == pytest.approx(0.2, abs=1e-3)


@pytest.mark.slow
def test_the_strength_is_tuned_for_a_margin_against_a_rival(run, study):
    Path("rivals.csv").write_text("name,brand,price,wifi\ntheirs,B,2,No\n")  # the study showed pairs
    flags = ["--opponent", "rivals.csv", *MARGIN, "--strength", "auto", "--folds", "2"]
    ran = run("optimize", study, *READING, *flags, "--out", "out")
    assert ran.status == 0, ran.err
    tuning = pd.read_csv("out/tuning.csv", index_col="strength")
    expected = bp.optimize(
        fit_of(study),
        bp.KL(tuning["chosen"].idxmax()),
        opponent=pd.read_csv("rivals.csv", index_col=0),
        margin=bp.Margin({"price": 1, "wifi": {"Yes": -0.4}}, base=-0.5),
    )
    pd.testing.assert_frame_equal(bp.load("out/result.nc").summary(), expected.summary())


@pytest.mark.slow
def test_a_players_forbid_binds_that_player_alone(run, study):
    Path("game.toml").write_text(
        f"source = '{study}'\n"
        '[game.first]\nname = "Us"\nforbid = [{ brand = "B", wifi = "Yes" }]\n'
        '[game.second]\nname = "Them"\n'
    )
    ran = run("minimax", "game.toml", *READING, "--out", "out")
    assert ran.status == 0, ran.err
    result = bp.load("out/result.nc")
    assert result.policy("Us")["brand", "wifi"].get(("B", "Yes"), 0) == 0
    assert min(result.policy("Them")["brand"]["B"], result.policy("Them")["wifi"]["Yes"]) > 0


@pytest.mark.slow
def test_clusters_assigned_by_covariates_get_an_overall_value(run, study):
    model = ["--model", "mixture", "--clusters", "2", "--covariates", "group", "--method", "laplace"]
    ran = run(
        "optimize", study, *READING, *model, "--by", "cluster", "--assign", "covariates", "--out", "out"
    )
    assert ran.status == 0, ran.err
    overall = pd.read_csv("out/overall.csv", index_col=0)
    assert list(overall.index) == ["value", "lead"]
    result = bp.load("out/result.nc")
    assert list(overall.columns[:3]) == ["debiased", "debiased_low", "debiased_high"]
    np.testing.assert_allclose(
        overall.iloc[:, :3], result.summary("debiased")[["estimate", "low", "high"]][-2:]
    )
    np.testing.assert_allclose(overall.iloc[:, 3:], result.summary("overall"))


LABELLED = """
source = "wide.csv"
outcome = "pick"
respondent = "id"
numeric = ["minutes", "fare"]
labels.mode = ["Air", "Bus", "Car"]
available = ["offered_Air", "", "offered_Car"]
factors.minutes = ["minutes_Air", "minutes_Bus", "minutes_Car"]
factors.fare = ["fare_Air", "fare_Bus", "fare_Car"]
factors.wifi = ["wifi_Air", "wifi_Bus", ""]
interactions = "none"
by_label = ["minutes"]
draws = 100
"""


@pytest.mark.slow
def test_a_labelled_study_prints_one_labels_value_of_time(run):
    journeys.wide(journeys.table(400, offered=0.8)).to_csv("wide.csv", index=False)
    Path("study.toml").write_text(LABELLED)
    Path("modes.csv").write_text("mode,minutes,fare,wifi\nAir,70,60,Yes\nBus,120,20,No\nCar,100,40,\n")
    ran = run("shares", "study.toml", "--products", "modes.csv", "--price", "fare", "--allow", "mode=Air")
    estimate, low, _, high = ran.out.partition("per unit")[2].split()[:4]
    assert float(low) < -journeys.THETA[2] / journeys.THETA[5] < float(high) < 0
    assert float(low) < float(estimate) < float(high)


def test_a_labelled_studys_line_needs_rivals_before_the_fit(run):
    journeys.wide(journeys.table(400, offered=0.8)).to_csv("wide.csv", index=False)
    Path("study.toml").write_text(LABELLED)
    ran = run("lines", "study.toml", "--size", 2)
    assert ran.status == 2
    assert "Give `opponent` a table of rivals" in ran.err
    assert "Fitting" not in ran.err


def test_a_status_quos_own_level_is_no_unused_covariate(run):
    frame = clinics()
    own = frame["alt"] == 3
    frame["fee (status quo)"] = frame["fee"].where(own).bfill()
    frame.loc[own, ["fee", "size"]] = None
    frame.to_csv("clinics.csv", index=False)
    NEW.to_csv("new.csv", index=False)
    Path("s.toml").write_text(
        'source = "clinics.csv"\noutcome = "y"\nrespondent = "id"\ntask = "task"\nprofile = "alt"\n'
        'factors = ["fee", "size"]\nnumeric = ["fee"]\nnone = { alt = 3 }\ncovariates = ["fee (status quo)"]'
    )
    ran = run("shares", "s.toml", "--products", "new.csv", "--draws", 20)
    assert (ran.status, "does not use" in ran.err) == (0, False)
