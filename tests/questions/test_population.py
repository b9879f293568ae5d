"""`population=`: post-stratification, against sums in NumPy."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import expit, softmax

import bayespolicy as bp
from tests.questions import voters
from tests.questions.voters import DOVE, DUEL, HAWK, draws_of, hawk_wins, ideology_fit

pytestmark = pytest.mark.slow

CENSUS = pd.DataFrame(
    {
        "state": ["Erie", "Erie", "Huron", "Huron", "Huron"],
        "ideology": [-1, 0.5, 0.5, 1, 0],
        "region": ["North", "South", "South", "North", "North"],
        "weight": [10, 30, 5, 50, 0],
    }
)


def value(fit=None, **who):
    return bp.evaluate(fit or ideology_fit(), HAWK, opponent=DOVE, **who)


def random_cells(count):
    rng = np.random.default_rng(count)
    columns = {"ideology": rng.uniform(-1, 1.5, count), "region": rng.choice(["North", "South"], count)}
    return pd.DataFrame(columns).assign(weight=rng.exponential(size=count))


@pytest.mark.parametrize(
    "cells",
    [
        CENSUS.assign(weight=[4, 1, 1, 1, 1]),
        CENSUS.drop(columns="weight").assign(year=2020),
        random_cells(700),
    ],
)
def test_a_value_is_the_mean_over_the_cells(cells):
    np.testing.assert_allclose(draws_of(value(population=cells))[:, 0], hawk_wins(cells), atol=1e-9)


def test_ten_thousand_cells_give_exact_shares_and_a_value_within_its_error():
    cells = random_cells(10_000)
    shares = bp.shares(ideology_fit(), DUEL, population=cells)
    np.testing.assert_allclose(draws_of(shares)[:, 0], hawk_wins(cells), atol=1e-9)
    table = value(population=cells)
    assert abs(table["posterior_mean"].item() - hawk_wins(cells).mean()) < table.attrs["integration_error"]


@settings(max_examples=4)
@given(st.permutations(range(5)), st.sampled_from([1e-9, 1e9]))
def test_the_order_unit_and_splitting_of_cells_change_nothing(order, unit):
    cells = pd.concat([CENSUS.iloc[order]] * 2).assign(weight=lambda table: table["weight"] * unit)
    np.testing.assert_allclose(draws_of(value(population=cells))[:, 0], hawk_wins(CENSUS), atol=1e-9)


def test_by_and_among_name_columns_that_the_study_lacks():
    table = value(population=CENSUS, by="state")
    expected = [hawk_wins(cells) for _, cells in CENSUS.groupby("state")]
    assert list(table.index) == [("Erie", "value"), ("Huron", "value")]
    np.testing.assert_allclose(draws_of(table).T, expected, atol=1e-9)
    one = value(population=CENSUS, among={"state": "Huron"})
    np.testing.assert_allclose(draws_of(one)[:, 0], expected[1], atol=1e-9)


def test_a_covariate_that_is_left_out_comes_from_the_respondents_who_match():
    people = voters.respondents(voters.study())
    cells = pd.DataFrame({"party": ["Left", "Right"], "weight": [3, 1]})
    expected = sum(w * hawk_wins(people[people["party"] == party]) for party, w in cells.to_numpy()) / 4
    np.testing.assert_allclose(draws_of(value(population=cells))[:, 0], expected, atol=1e-9)


@pytest.mark.parametrize(
    ("column", "lacking"),
    [
        ({"lr_scale": [-0.5, 1, 1]}, "ideology"),
        ({"band": ["0-3", "4-7", "8+"]}, "ideology"),
        ({"zone": [1, 2, 2]}, "region"),
    ],
)
def test_an_unread_column_that_might_hold_that_covariate_is_named(column, lacking):
    cells = pd.DataFrame({"party": ["Left", "Right", "Right"], "weight": 1, **column})
    with pytest.warns(bp.AnalysisWarning) as caught:
        value(population=cells)
    assert any(f"no column {lacking!r}" in str(w.message) and repr(*column) in str(w.message) for w in caught)


@pytest.mark.filterwarnings("error::bayespolicy.AnalysisWarning")
def test_one_that_could_not_is_passed_over():
    cells = pd.DataFrame({"party": ["Left", "Right", "Right"], "weight": 1})
    pd.testing.assert_frame_equal(value(population=cells.assign(town=list("abc"))), value(population=cells))


def test_respondents_own_variables_are_integrated_over_each_cell():
    points, weights = np.polynomial.hermite_e.hermegauss(40)
    wins = expit(np.multiply.outer(voters.SLOPES, CENSUS["ideology"].to_numpy())[..., None] + points)
    expected = np.average(wins @ weights / weights.sum(), axis=1, weights=CENSUS["weight"]).mean()
    table = value(voters.own_fit(), population=CENSUS.drop(columns="region"))
    assert abs(table["posterior_mean"].item() - expected) < max(table.attrs["integration_error"], 1e-4)


def test_a_file_is_read_as_a_studys_is(tmp_path):
    typed = CENSUS.assign(region=CENSUS["region"].str.upper()).rename(columns=str.title)
    typed.to_csv(tmp_path / "census.csv", sep=";", decimal=",", index=False, encoding="utf-16")
    table = value(population=tmp_path / "census.csv")
    np.testing.assert_allclose(draws_of(table)[:, 0], hawk_wins(CENSUS), atol=1e-9)


def test_a_policy_along_a_scale_is_saved_with_its_cells_and_no_other_column(tmp_path):
    cells = pd.DataFrame({"ideology": [-0.5, 0.1 + 0.2, 1], "region": "North", "who": ["MARK", "b", "c"]})
    result = bp.optimize(ideology_fit(), bp.KL(0.5), opponent=DOVE, population=cells, by="ideology")
    wins = expit(voters.SLOPES.mean() * cells["ideology"])
    expected = softmax(np.column_stack([wins, np.full(3, 0.5)]) / 0.5, axis=1)[:, 0]
    found = result.summary()["estimate"].xs("Hawk", level="level").droplevel(1)
    assert list(found.index) == ["-0.5", "0.3", "1"]
    np.testing.assert_allclose(found, expected, atol=1e-6)
    assert "3 cells of ideology, region" in repr(result)
    np.testing.assert_allclose(result.plot().axes[0].lines[2].get_xydata().T, [cells["ideology"], found])
    result.save(tmp_path / "result.nc")
    assert b"MARK" not in (tmp_path / "result.nc").read_bytes()
    bayes = bp.decide(bp.load(tmp_path / "result.nc"), ideology_fit()).summary()["bayes"]
    np.testing.assert_allclose(bayes.xs("Hawk", level="level"), expected, atol=2e-3)


def test_a_game_among_a_population_is_the_one_with_its_shares():
    sides = [bp.Player(side, primary=bp.Primary({side: 1})) for side in ["Left", "Right"]]
    cells = pd.DataFrame({"party": ["Left", "Right"], "weight": [3, 1]})
    games = [{"population": cells}, {"shares": {"Left": 3, "Right": 1}}]
    first, second = (
        bp.minimax(ideology_fit(), bp.Game(*sides, voters="party", **g), bp.KL(0.5)) for g in games
    )
    np.testing.assert_allclose(first.summary("nominee"), second.summary("nominee"), atol=1e-8)
    assert "voters_alike" not in [warning.code for warning in first.warnings]


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (CENSUS.assign(region="Sooth"), "Unknown value of 'region'.*Did you mean 'South'.*declare it"),
        (CENSUS.assign(weight=[1, -2, 1, 1, 1]), r"negative \(-2\) in row 2"),
        (CENSUS.assign(weight=[1, None, 1, 1, 1]), "missing in row 2"),
        (CENSUS.assign(weight=0), "Every weight is 0"),
        (CENSUS.drop(columns="region"), "No respondent matches 1 of.*ideology = '0.5'.*no column 'region'"),
        (CENSUS.assign(ideology="high"), "'high', not a number"),
        (CENSUS.assign(ideology=[None, 1, 1, 1, 1]), "'ideology' is empty"),
        (CENSUS.rename(columns={"ideology": "idealogy"}), "'idealogy' but no 'ideology'"),
        (CENSUS.rename(columns={"weight": "N"}), "no column 'weight', but there is 'N'"),
        (CENSUS.rename(columns={"weight": "adults"}), "there is 'adults'.*'weight' of ones"),
        (CENSUS.drop(columns="weight").assign(mass=["10%", "30%", "5%", "55%", "0%"]), "there is 'mass'"),
        (CENSUS.drop(columns="weight").assign(size=["1,250", "300", "<5", "900", "7"]), "there is 'size'"),
        (CENSUS.reindex(range(6)).fillna({"state": "Total", "weight": 95}), "Row 6 .* a row of totals"),
        (CENSUS.assign(region=["All", *CENSUS["region"][1:]], weight=[9, 2, 3, 3, 1]), "Row 1 .* totals"),
        (CENSUS[["state", "weight"]], "No column is one of the study's covariates"),
        (CENSUS[:0], "no rows"),
        (CENSUS.assign(region=[None, *CENSUS["region"][1:]]), "'region' is empty.*margins"),
        ({"region": "North"}, "must be a DataFrame or the path"),
    ],
)
def test_a_bad_population_is_refused(cells, message):
    with pytest.raises(bp.InputError, match=message):
        value(population=cells)


@pytest.mark.parametrize("step", [10, 0.01])
def test_a_population_far_from_the_sample_or_mostly_outside_it_is_warned_of(step):
    highest = voters.study().tasks.covariates["ideology"].max()
    with pytest.warns(bp.AnalysisWarning, match="far beyond"):
        value(population=CENSUS.assign(ideology=highest + step * np.arange(1, 6)))


def test_held_out_respondents_are_reweighted_to_the_cells():
    data, model = bp.datasets.candidates(), bp.models.Logit("none", groups="voter")
    cells = pd.DataFrame({"voter": ["Blue", "Red"], "weight": [1, 0]})
    tables = [
        bp.cross_fit(data, model, folds=2, **who)
        for who in ({"population": cells}, {"among": {"voter": "Blue"}})
    ]
    np.testing.assert_allclose(*tables, rtol=1e-3)  # one agent is integrated by another rule than three
    with pytest.raises(bp.InputError, match=r"reweight respondents.*have none"):
        bp.cross_fit(
            voters.study(), voters.by_ideology, folds=2, population=CENSUS, fitting={"method": "laplace"}
        )
    with pytest.raises(bp.InputError, match="none of them is known"):
        bp.tune(data, model, respondents="known")


def with_regions(regions):
    roles = {"outcome": "outcome", "respondent": "respondent", "task": "task", "design": voters.DESIGN}
    return bp.read(voters.study().to_frame(), **roles, covariates={"region": regions, "ideology": None})


def test_a_declared_region_with_no_respondent_gets_the_pooled_effect_and_its_doubt():
    data = with_regions(["south", "West", "North"])
    assert data.tasks.categories == {"region": ("south", "West", "North")}
    fit = bp.fit(data, bp.models.Logit("none", groups="region"), draws=40)
    table = value(fit, population=pd.DataFrame({"region": ["South", "West", "North"]}), by="region")
    south, west, north = table["estimate"]
    assert north < west < south
    assert table["delta_se"].idxmax() == ("West", "value")


@pytest.mark.parametrize(
    ("regions", "message"),
    [(["South"], "'North'.*Add it to `covariates`"), (["South", "North", "north"], "each category")],
)
def test_declared_categories_must_hold_the_datas(regions, message):
    with pytest.raises(bp.InputError, match=message):
        with_regions(regions)


def test_a_sample_of_a_grid_of_cells_does_not_fall_in_with_it():
    grid = pd.MultiIndex.from_product(
        [np.linspace(-1, 1, 1024), ["North", "South"]], names=["ideology", "region"]
    )
    cells = grid.to_frame(index=False)
    table = value(population=cells)
    assert table["posterior_mean"].item() == pytest.approx(hawk_wins(cells).mean(), abs=2e-4)
    truth = {"slope": 1.0, "south": 0.0}
    data = bp.simulate(
        voters.DESIGN, voters.by_ideology, truth, respondents=256, covariates=cells.iloc[:, ::-1]
    )
    assert data.tasks.covariates["region"].mean() == pytest.approx(0.5, abs=0.1)
