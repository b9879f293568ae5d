"""`utilities` and `importance`, against enumeration."""

import itertools
import warnings

import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest

import bayespolicy as bp
from tests import support
from tests.questions import voters
from tests.questions.test_known import two_camps
from tests.questions.voters import draws_of, own_fit
from tests.support import spread_draws

DESIGN = bp.Design({"a": list("xyz"), "b": list("pq"), "c": list("uv")}, {"b": {"p": 0.8, "q": 0.2}})
EFFECTS = np.random.default_rng(0).normal(size=(4, 3, 2, 2))


def tabled(tasks, outcome=None):
    table = numpyro.sample("table", dist.Normal(0, 1).expand([3, 2, 2]).to_event(3))
    bp.models.observe(tasks, table[tuple(tasks.levels[..., f] for f in range(3))], outcome)


def up_to(order):
    """``[draw, a, b, c]``: utilities with interactions of no more than so many factors."""
    left_out = itertools.combinations((1, 2, 3), 3 - order)
    return sum(EFFECTS.mean(axis=axes, keepdims=True) for axes in left_out)


@pytest.mark.parametrize("order", [1, 2, 3])
def test_a_level_is_averaged_over_the_designs_other_factors(order):
    fit = bp.Fit.from_draws(tabled, support.study(DESIGN), {"table": up_to(order)[None]})
    a, b, c = np.full(3, 1 / 3), [0.8, 0.2], [0.5, 0.5]
    means = [
        np.einsum("dabc,b,c->da", up_to(order), b, c),
        np.einsum("dabc,a,c->db", up_to(order), a, c),
        np.einsum("dabc,a,b->dc", up_to(order), a, b),
    ]
    centred = np.hstack([own - own.mean(axis=1, keepdims=True) for own in means])
    np.testing.assert_allclose(draws_of(bp.utilities(fit)), centred, atol=1e-9)


def with_wifi(tasks, outcome=None):
    """A low price matters only beside wifi."""
    wifi, low = (bp.models.factor_columns(tasks, *level) for level in (("wifi", "Yes"), ("price", "Low")))
    bp.models.observe(tasks, numpyro.sample("both", dist.Normal()) * wifi * low, outcome)


def without_wifi(car):
    """A fit of buses against cars, which have no wifi. The labels are in alphabetical order."""
    rng = np.random.default_rng(0)
    profiles = [("Bus", wifi, price) for wifi in ("No", "Yes") for price in ("High", "Low")]
    rows = [row for bus in profiles for price in ("High", "Low") for row in (bus, (car, None, price))]
    table = pd.DataFrame(rows * 30, columns=["mode", "wifi", "price"])
    table = table.assign(task=table.index // 2, y=np.eye(2, dtype=int)[rng.integers(2, size=240)].ravel())
    with warnings.catch_warnings(action="ignore", category=bp.AnalysisWarning):
        data = bp.read(table, outcome="y", task="task", labels="mode")
    return bp.Fit.from_draws(with_wifi, data, {"both": np.full((1, 2), 4.0)}, robust=False)


@pytest.mark.slow
@pytest.mark.parametrize("car", ["Auto", "Car"])
def test_a_label_has_no_interaction_of_a_factor_that_it_lacks(car):
    found = bp.utilities(without_wifi(car))["estimate"].droplevel("factor")
    expected = {"Bus": 0.5, car: -0.5, "No": -1, "Yes": 1, "High": -0.5, "Low": 0.5}
    assert found.to_dict() == pytest.approx(expected)


@pytest.mark.slow
def test_a_factor_is_valued_at_the_levels_of_the_labels_that_have_it():
    levels = {"mode": ["Air", "Bus"], "wifi": ["No", "Yes"], "price": ["High", "Low"]}
    chances = {
        ("mode", "wifi"): {("Air", None): 0.5, ("Bus", "No"): 0.25, ("Bus", "Yes"): 0.25},
        ("mode", "price"): {("Air", "High"): 0.5, ("Bus", "High"): 0.1, ("Bus", "Low"): 0.4},
    }
    data = bp.simulate(bp.Design(levels, chances, labelled_by="mode"), with_wifi, {"both": 4.0})
    fit = bp.Fit.from_draws(with_wifi, data, {"both": np.full((1, 2), 4.0)}, robust=False)
    assert bp.utilities(fit).loc[("wifi", "Yes"), "estimate"] == pytest.approx(4 * 0.8 / 2)


def tastes():
    """``[draw, respondent]``: a hawk's lead over a dove."""
    return np.outer(voters.SLOPES, voters.respondents(own_fit().data)["ideology"]) + own_fit().draws["own"][0]


def test_each_respondent_has_their_own_under_their_id(tmp_path):
    table = bp.utilities(own_fit(), by="respondent")
    assert table.index.names == ["respondent", "factor", "level"]
    expected = np.stack([tastes() / 2, -tastes() / 2, 0 * tastes() + 0.25, 0 * tastes() - 0.25], axis=-1)
    np.testing.assert_allclose(draws_of(table), expected.reshape(24, -1), atol=1e-9)
    table.to_csv(tmp_path / "utilities.csv")
    saved = pd.read_csv(tmp_path / "utilities.csv", dtype={"respondent": str})
    assert list(saved["respondent"].unique()) == list(own_fit().data.respondent_ids)
    assert "300 respondents" in bp.plot_effects(table).axes[0].get_xlabel().replace("\n", " ")


def test_importance_is_each_persons_and_then_averaged():
    own = np.abs(tastes()) / (np.abs(tastes()) + 0.5)
    north = (voters.respondents(own_fit().data)["region"] == "North").to_numpy()
    table = bp.importance(own_fit(), by="respondent", among={"region": "North"})
    np.testing.assert_allclose(draws_of(table)[:, ::2], own[:, north], atol=1e-9)
    table = bp.importance(own_fit(), respondents="known")
    np.testing.assert_allclose(table["estimate"], [own.mean(), 1 - own.mean()], atol=1e-9)
    assert len(bp.plot_effects(table).axes[0].get_yticks()) == 2


def test_new_respondents_importance_is_an_integral():
    normal = np.random.default_rng(0).normal(size=20_000)
    taste = np.abs(voters.SLOPES[:, None] + normal)
    table = bp.importance(own_fit(), among={"ideology": 1})
    assert table.loc["stance", "estimate"] == pytest.approx(np.mean(taste / (taste + 0.5)), abs=0.004)


def test_a_person_to_whom_nothing_matters_has_no_importance():
    fit = voters.ideology_fit()
    people = voters.respondents(fit.data)
    table = bp.importance(fit, by="respondent")["estimate"].xs("stance", level="factor")
    indifferent = ((people["ideology"] == 0) & (people["region"] == "North")).to_numpy()
    np.testing.assert_allclose(table, np.where(indifferent, np.nan, 1))
    assert bp.importance(fit)["estimate"].tolist() == pytest.approx([1, 0])


@pytest.mark.slow
def test_a_respondents_latent_class_is_in_their_utilities():
    fit = bp.Fit.from_draws(two_camps, voters.study(), {"taste": np.tile([-1.5, 1.5], (1, 400, 1))})
    table = bp.utilities(fit, by="respondent").xs("Hawk", level="level")
    np.testing.assert_allclose(table["estimate"], 0.75 * (2 * fit.membership()["2"] - 1), atol=0.005)


def test_a_regressions_utilities_are_its_coefficients():
    fit = bp.fit(voters.study(), bp.models.Logit("none"), draws=40)
    np.testing.assert_allclose(bp.utilities(fit), fit.summary().loc["main"], atol=1e-9)


def test_a_model_without_a_utility_is_refused():
    with pytest.raises(bp.InputError, match="has no utility"):
        bp.utilities(support.case_fit("average_matchup"))
    with pytest.raises(bp.InputError, match="Leave out other groups"):
        bp.utilities(own_fit(), by=["respondent", "party"])


@pytest.mark.slow
def test_a_category_is_valued_only_in_the_labels_that_had_it():
    rng = np.random.default_rng(0)
    seats = [["Aisle", "Suite", "Window"], ["Aisle", "Window"], ["Aisle", "Window"]]
    seat = np.column_stack([rng.choice(own, 600) for own in seats]).ravel()
    won = np.eye(3)[rng.integers(3, size=600)].ravel()
    frame = pd.DataFrame({"mode": ["Air", "Bus", "Rail"] * 600, "seat": seat, "y": won})
    frame = frame.assign(id=frame.index // 30, task=frame.index // 3)
    data = bp.read(frame, outcome="y", respondent="id", task="task", factors=["mode", "seat"], labels="mode")

    def program(tasks, outcome=None):
        worth = numpyro.sample("main", dist.Normal(0, 1).expand([3, 3]).to_event(2))
        mode, seat = (bp.models.factor_columns(tasks, name) for name in ("mode", "seat"))
        bp.models.observe(tasks, ((mode @ worth) * seat).sum(axis=-1), outcome)

    unseen = -7.0
    worth = [[0, 1.5, 0.3], [0.6, unseen, 0.9], [0, unseen, 0.3]]
    table = bp.utilities(bp.Fit.from_draws(program, data, spread_draws(worth, 1e-4), robust=False))
    np.testing.assert_allclose(table["estimate"], [-0.2, 0.4, -0.2, -0.6, 0.9, -0.3], atol=1e-4)
