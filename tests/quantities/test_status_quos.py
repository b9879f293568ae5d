"""Questions about a status quo that some people lack, that changes, or that has a label."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.special import softmax

import bayespolicy as bp
from tests import journeys
from tests.readers.test_status_quo import NEW, THETA, clinics, program, read, true_shares, utility
from tests.support import spread_draws

FEE = "fee (status quo)"


def known(data, model=program, theta=THETA):
    return bp.Fit.from_draws(model, data, spread_draws(theta, 1e-4), robust=False)


def answered(frame, liking, keys=("id", "task"), outcome="y"):
    liking = pd.Series(liking + np.random.default_rng(1).gumbel(size=len(frame)), frame.index)
    best = liking.groupby([frame[key] for key in keys]).transform("max")
    return frame.assign(**{outcome: 1 * (liking == best)})


def pivoted(each, people=100, tasks=8):
    """Fees within 10 of the present one, of which a respondent has `each` in turn."""
    rng = np.random.default_rng(0)
    frame = clinics(people, tasks)
    present = rng.choice([20, 60, 100, 140], people * each).repeat(3 * tasks // each)
    frame["fee"] = present + rng.choice([-10, 0, 10], len(frame)) * (frame["alt"] < 3)
    frame.loc[frame["alt"] == 3, "size"] = "Small"
    return answered(frame, utility(frame) + THETA[2] * (frame["alt"] == 3))


@pytest.mark.parametrize("shape", [(2, 100, 8), (1, 800, 1)])
def test_levels_on_which_the_profiles_pivot_are_kept(shape):
    frame = pivoted(*shape)
    np.testing.assert_array_equal(read(frame).tasks.covariates[FEE], frame["fee"][2::3])


def test_a_copy_of_the_row_above_is_no_pivot():
    frame = clinics(200, steady=False)
    above = frame.index[2::3] - 1 - np.arange(2000) % 2
    frame.loc[2::3, ["fee", "size"]] = frame.loc[above, ["fee", "size"]].to_numpy()
    assert FEE not in read(answered(frame, np.zeros(len(frame)))).tasks.covariates


@pytest.mark.slow
@pytest.mark.parametrize("each", [2, 8])
def test_simulated_tasks_keep_the_status_quo_on_which_they_pivot(each):
    fit = known(read(pivoted(each)))
    fees = bp.simulate(fit, respondents=300).tasks.numeric["fee"]
    assert np.abs(fees - fees[:, 2:]).max() == 10
    with pytest.raises(bp.InputError, match="Leave that out of `covariates`"):
        bp.simulate(fit, covariates={FEE: {60: 1}})


@pytest.mark.slow
def test_people_who_have_none_are_not_lent_somebody_elses():
    frame = clinics(100).eval("holder = 1 * (id < 60)").query("holder == 1 or alt < 3")
    frame = answered(frame, utility(frame) + THETA[2] * (frame["alt"] == 3))
    fit = known(read(frame, covariates=["holder"]))
    for ask in (lambda: bp.shares(fit, NEW), lambda: bp.evaluate(fit, {})):
        with pytest.raises(bp.InputError, match="never saw a status quo"):
            ask()
    by = "size (status quo)"
    for ask in (lambda: bp.marginal_means(fit.data, by=by), lambda: bp.utilities(fit, by=by)):
        with pytest.raises(bp.InputError, match="cannot make groups"):
            ask()
    common = {"fee": 25, "size": "Small"}
    for options, truth in [
        ({"among": {"holder": 1}}, true_shares(frame[frame["alt"] == 3])),
        ({"with_none": common}, true_shares(pd.DataFrame([common]))),
        ({"with_none": False}, softmax(utility(NEW))),
    ]:
        np.testing.assert_allclose(bp.shares(fit, NEW, **options)["estimate"], truth, atol=1e-6)


@pytest.mark.slow
def test_tastes_that_go_with_it_are_kept_in_tasks_that_do_not_show_it():
    frame = clinics(100).query("task % 10 < 8 or alt < 3")
    own_size = frame.query("alt == 3").groupby("id")["size"].first()
    frame = answered(frame, 1.5 * (frame["size"] == frame["id"].map(own_size)))
    data = read(frame)
    fit = bp.fit(data, bp.models.Logit("none", groups="size (status quo)"), draws=40)
    forced = ~data.tasks.is_none.any(axis=1)
    held = data.take(forced)
    np.testing.assert_allclose(fit.predict(held), fit.predict(data)[forced])
    with pytest.raises(bp.InputError, match="tastes go with the status quo, but these data lack"):
        fit.predict(replace(held, tasks=replace(held.tasks, covariates={}, categories={})))


@pytest.mark.slow
def test_a_factor_that_does_not_apply_to_its_label_counts_for_nothing():
    def model(tasks, outcome=None):
        bp.models.observe(tasks, journeys._utility(tasks) + 0.3 * tasks.is_none, outcome)

    def truth(present):
        new = np.tile(journeys.utility(market), (len(present), 1))
        return softmax(np.c_[new, journeys.utility(present) + 0.3], axis=1).mean(axis=0)

    market = pd.DataFrame([("Air", 70, 60, "Yes"), ("Bus", 130, 20, "No")], columns=journeys.FACTORS)
    own = journeys.PROFILES.sample(80, replace=True, random_state=0).assign(id=range(80), alt=3)
    frame = journeys.table(80).drop(columns="offered").assign(alt=lambda rows: rows.index % 3)
    frame = pd.concat([frame, own.merge(pd.DataFrame({"task": range(1, 6)}), how="cross")], ignore_index=True)
    frame = answered(frame, journeys.utility(frame), outcome="chosen")
    fit = known(journeys.read(frame, labels="mode", none={"alt": 3}, profile="alt"), model, journeys.THETA)
    np.testing.assert_allclose(bp.shares(fit, market)["estimate"], truth(own), atol=1e-6)
    car = {"mode": "Car", "minutes": 120, "fare": 40}
    found = bp.shares(fit, market, with_none=car)["estimate"]
    np.testing.assert_allclose(found, truth(pd.DataFrame([car]).assign(wifi=None)), atol=1e-6)
    for wrong, message in [({"wifi": "Yes"}, "Leave it out"), ({"mode": "Bus"}, "Give it")]:
        with pytest.raises(bp.InputError, match=f"'wifi' applies to only some labels. {message}"):
            bp.shares(fit, market, with_none=car | wrong)
