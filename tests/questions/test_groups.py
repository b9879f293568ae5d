"""`by` and `among`, for covariates that the model reads and for those that it does not."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import bayespolicy as bp
from bayespolicy.data.labels import number_labels
from bayespolicy.inference.fit import fitted_of
from bayespolicy.questions.people import People
from bayespolicy.uncertainty.departures import departures
from tests.questions import voters
from tests.questions.voters import DOVE, DUEL, HAWK, draws_of, hawk_wins, ideology_fit


@pytest.fixture(scope="module")
def divided():
    """The parties also differ on age, in a way that no ideology explains."""
    data = voters.study(1000)
    right = data.tasks.covariates["party"] == data.tasks.categories["party"].index("Right")
    taste = 1.5 * data.tasks.covariates["ideology"] + 0.4 * data.tasks.covariates["region"]
    old = data.tasks.levels[..., 1]
    utility = taste[:, None] * voters.hawk(data.tasks) + (right[:, None] - 0.5) * old
    won = np.random.default_rng(0).logistic(size=data.n_tasks) < utility[:, 0] - utility[:, 1]
    draws = {"slope": voters.SLOPES[None], "south": voters.SOUTH[None]}
    return bp.Fit.from_draws(voters.by_ideology, replace(data, outcome=won.astype(int)), draws)


def test_groups_of_an_unread_covariate_differ_through_those_that_are_read():
    people = voters.respondents(voters.study())
    table = bp.shares(ideology_fit(), DUEL, by=["party", "region"])
    groups = people.groupby(["party", "region"], observed=True)
    assert list(table.index.unique("group")) == [", ".join(name) for name, _ in groups]
    np.testing.assert_allclose(draws_of(table)[:, ::2].T, [hawk_wins(each) for _, each in groups], atol=1e-9)
    gap = bp.derive(lambda share: share["Right, North", "hawk"] - share["Left, North", "hawk"], table)
    assert gap["posterior_low"].item() > 0.4


def test_groups_that_answer_otherwise_are_refused_where_it_matters(divided):
    young = pd.DataFrame([{**DOVE, "age": "Young"}, DOVE])
    with pytest.raises(bp.InputError, match=r"ignores 'party'.*Logit\(groups='party'\) or Hierarchical"):
        bp.shares(divided, young, by="party")
    assert bp.shares(divided, DUEL, among={"party": "Left"})["estimate"]["hawk"] < 0.35
    with pytest.warns(bp.AnalysisWarning, match="no variables of their own"):
        bp.shares(divided, young, by="party", respondents="known")


@pytest.mark.slow
def test_so_are_policies_games_and_populations_of_such_groups(divided):
    sides = [bp.Player(side, primary=bp.Primary({side: 1})) for side in ["Left", "Right"]]
    young = {**DOVE, "age": "Young"}
    lopsided = pd.DataFrame({"party": ["Left", "Right"], "weight": [9, 1]})
    for ask in (
        lambda: bp.optimize(divided, among={"party": "Left"}),
        lambda: bp.minimax(divided, bp.Game(*sides, voters="party"), bp.KL(0.5)),
        lambda: bp.evaluate(divided, young, opponent=DOVE, population=lopsided),
        lambda: bp.amce(divided, by="party"),
    ):
        with pytest.raises(bp.InputError, match="answer otherwise than it predicts"):
            ask()


@pytest.mark.slow
def test_a_simulator_is_refused_though_they_agree_on_its_base_case(divided, tmp_path):
    """Its user can make a candidate young."""
    with pytest.raises(bp.InputError, match="ignores 'party'"):
        bp.simulator(divided, DUEL, tmp_path / "market.html", among={"party": "Left"})


@pytest.mark.slow
def test_latent_classes_are_refused_only_where_it_matters(divided):
    tastes = np.random.default_rng(0).normal([-1.0, 1.4], 0.04, (24, 2))
    fit = bp.Fit.from_draws(voters.in_classes, divided.data, {"taste": tastes[None]}, robust=False)
    even = pd.DataFrame({"party": ["Left", "Right"]})
    table = bp.shares(fit, DUEL, population=even, by="segment")
    np.testing.assert_allclose(draws_of(table)[:, ::2], expit(tastes), atol=1e-9)
    with pytest.raises(bp.InputError, match="ignores 'party'"):
        bp.shares(fit, DUEL, population=even.assign(weight=[9, 1]))


@pytest.mark.slow
@pytest.mark.parametrize("coded", [lambda x: x, np.round, lambda x: np.where(x > 0.5, np.nan, 0)])
def test_so_is_a_population_of_an_ignored_number_whatever_its_values(coded):
    """The rich like hawks. No respondent has just their income, or it is missing."""
    data = voters.study(1000)
    rng = np.random.default_rng(1)
    income = rng.normal(size=1000)[data.tasks.respondent]
    won = rng.logistic(size=data.n_tasks) < 1.5 * income * (voters.hawk(data.tasks) @ np.array([1, -1]))
    tasks = replace(data.tasks, covariates={"income": coded(income)}, categories={})
    fit = bp.fit(replace(data, tasks=tasks, outcome=won.astype(int)), bp.models.Logit("none"), draws=40)
    rich = pd.DataFrame({"income": coded(np.array([1.0, 2.0])) + 0.1, "weight": 1})
    with pytest.raises(bp.InputError, match="ignores 'income'"):
        bp.shares(fit, DUEL, population=rich)
    first = rich["income"][0] if rich["income"].notna().all() else "(missing)"
    with pytest.raises(bp.InputError, match="ignores 'income'"):
        bp.shares(fit, DUEL, population=rich.iloc[:1], among={"income": first})
    hawk = bp.shares(fit, DUEL, population=pd.DataFrame({"income": coded(income), "weight": 1})).loc["hawk"]
    assert abs(hawk["estimate"] - expit(1.5 * income).mean()) < 3 * hawk["delta_se"]


@pytest.mark.slow
def test_so_is_a_population_of_hundreds_of_ignored_counties():
    data = voters.study(1000)
    county = data.tasks.respondent % 400
    utility = np.where(county % 3, 1.0, -1.0)[:, None] * voters.hawk(data.tasks)
    won = np.random.default_rng(0).logistic(size=data.n_tasks) < utility[:, 0] - utility[:, 1]
    names = tuple(f"county {i}" for i in range(400))
    tasks = replace(data.tasks, covariates={"county": county}, categories={"county": names})
    fit = bp.fit(replace(data, tasks=tasks, outcome=won.astype(int)), bp.models.Logit("none"), draws=40)
    census = pd.DataFrame({"county": [*names, "unvisited"], "weight": np.where(np.arange(401) % 3, 1, 5)})
    with pytest.raises(bp.InputError, match="ignores 'county'"):
        bp.shares(fit, DUEL, population=census)
    hawk = bp.shares(fit, DUEL, population=census.assign(weight=1)).loc["hawk"]
    assert abs(hawk["estimate"] - expit([1, -1]) @ [2 / 3, 1 / 3]) < 3 * hawk["delta_se"]


@pytest.mark.slow
def test_a_population_like_the_sample_is_not_refused_however_much_its_groups_differ():
    """Most like hawks, and a few dislike them. A model that ignores this has the right mean."""
    data = voters.study(3000)
    few = data.tasks.respondent % 4 == 0
    utility = np.where(few, -1.0, 3.0)[:, None] * voters.hawk(data.tasks)
    won = np.random.default_rng(0).logistic(size=data.n_tasks) < utility[:, 0] - utility[:, 1]
    tasks = replace(data.tasks, covariates={**data.tasks.covariates, "few": 1.0 * few})
    fit = bp.fit(replace(data, tasks=tasks, outcome=won.astype(int)), bp.models.Logit("none"), draws=40)
    hawk = bp.shares(fit, DUEL, population=pd.DataFrame({"few": [0, 1], "weight": [3, 1]})).loc["hawk"]
    assert abs(hawk["estimate"] - (0.75 * expit(3) + 0.25 * expit(-1))) < 3 * hawk["delta_se"]
    with pytest.raises(bp.InputError, match="ignores 'few'"):
        bp.shares(fit, DUEL, population=pd.DataFrame({"few": [0, 1], "weight": [2, 1]}))


@pytest.mark.slow
@pytest.mark.parametrize("ask", [bp.best_profiles, partial(bp.best_lines, size=1, n=2)])
def test_a_group_is_not_told_the_opposite_of_its_best_though_that_is_worth_as_much(ask):
    """A few like doves as much as people at large like hawks."""
    data = voters.study(1000)
    few = data.tasks.respondent % 4 == 0
    utility = np.where(few, -0.4, 1.0)[:, None] * voters.hawk(data.tasks)
    won = np.random.default_rng(0).logistic(size=data.n_tasks) < utility[:, 0] - utility[:, 1]
    tasks = replace(data.tasks, covariates={"few": 1.0 * few}, categories={})
    fit = bp.fit(replace(data, tasks=tasks, outcome=won.astype(int)), bp.models.Logit("none"), draws=40)
    with pytest.raises(bp.InputError, match="ignores 'few'"):
        ask(fit, population=pd.DataFrame({"few": [1]}))
    best = ask(fit, population=pd.DataFrame({"few": [0, 1], "weight": [3, 1]})).iloc[0]
    assert best["stance"] == "Hawk"
    assert abs(best["estimate"] - (0.25 + expit([1.0, -0.4]) @ [0.375, 0.125])) < 3 * best["delta_se"]


@pytest.mark.parametrize(
    ("values", "labels"),
    [
        (np.arange(-0.3, 0.15, 0.1), ["-0.3", "-0.2", "-0.1", "0", "0.1"]),
        ([np.float32(0.1), 1 / 3, 1e-5, 1234567.5], ["0.1", "0.333333", "0.00001", "1234567.5"]),
        ([0.3, 0.1 + 0.2, np.nan], ["0.3", "0.30000000000000004", "(missing)"]),
        ([1e15 + 1, -0.0], ["1000000000000001", "0"]),
    ],
)
def test_numbers_are_named_as_people_write_them(values, labels):
    assert list(number_labels(np.array(values, dtype=float))) == labels


def test_a_numeric_group_can_be_asked_for_by_its_number():
    cells = pd.DataFrame({"ideology": [1 / 3, 1], "region": "North"})
    table = bp.evaluate(ideology_fit(), HAWK, opponent=DOVE, population=cells, among={"ideology": 1 / 3})
    np.testing.assert_allclose(draws_of(table)[:, 0], hawk_wins(cells[:1]), atol=1e-9)


@pytest.mark.parametrize(
    ("who", "message"),
    [
        ({"by": ["party", "party"]}, "each once"),
        ({"by": 3}, "must name a covariate"),
        ({"by": "sex"}, "not among the study's covariates"),
        ({"by": "sex", "population": voters.PEOPLE}, "neither a column of `population`"),
        ({"respondents": "old"}, "Choose from 'new', 'known'"),
    ],
)
def test_bad_people_are_refused(who, message):
    with pytest.raises(bp.InputError, match=message):
        bp.shares(ideology_fit(), DUEL, **who)


@pytest.mark.slow
def test_groups_that_depart_only_together_are_refused_on_a_real_study(shared):
    """Within a party, liberals and conservatives differ on abortion."""
    columns = pd.read_csv(shared / "ono_burden.csv", nrows=0).columns[3:17].drop("Party.competition")
    roles = {"outcome": "selected", "respondent": "respondentIndex", "task": "task", "factors": columns}
    people = ["R_Partisanship", "R_Ideology", "R_Region"]
    data = bp.read(shared / "ono_burden.csv", **roles, covariates=people, where={"Office": "President"})
    fit = bp.fit(data, bp.models.Logit("none", groups="R_Partisanship"), draws=40)
    assert len(bp.evaluate(fit, {"Position.on.abortion": "Pro-life"}, by="R_Region")) == 2
    with pytest.raises(bp.InputError, match="ignores 'R_Ideology'"):
        bp.evaluate(fit, {"Position.on.abortion": "Pro-life"}, by="R_Ideology")


def test_groups_made_at_random_seldom_depart():
    data = voters.study()
    rng = np.random.default_rng(0)
    dealt = {f"g{i}": 1.0 * rng.integers(2 + i % 6, size=300)[data.tasks.respondent] for i in range(150)}
    data = replace(data, tasks=replace(data.tasks, covariates={**data.tasks.covariates, **dealt}))
    fit = fitted_of(bp.Fit.from_draws(voters.by_ideology, data, ideology_fit().draws))
    assert sum(len(departures(fit, People(by=name), pooled=False)) for name in dealt) <= 2
