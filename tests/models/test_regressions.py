import numpy as np
import pytest

import bayespolicy as bp
from bayespolicy.models import Linear, Logit
from tests.inference.studies import (
    additive,
    assert_recovers,
    best_policy,
    every_profile,
    quiet_fit,
    shares_won,
    slow,
    study,
)


def pairwise(tasks):
    return additive(tasks) + tasks.onehot[..., 0] * tasks.onehot[..., 7]


@pytest.mark.parametrize(
    ("model", "alternatives"), [(Logit(), 2), pytest.param(Linear(), 1, marks=pytest.mark.slow)], ids=repr
)
def test_a_known_policy_is_recovered(model, alternatives):
    utility, strength = pairwise(every_profile())[:, 0], 0.1 if alternatives == 2 else 0.4
    truth = best_policy(shares_won(utility) if alternatives == 2 else utility, strength)
    fit = quiet_fit(study(pairwise, 1500, alternatives=alternatives), model, draws=200)
    assert_recovers(bp.optimize(fit, bp.KL(strength), progress=False).summary(), truth)


def test_groups_and_stages_find_their_own_effects():
    def utility(tasks):
        primary = (tasks.levels[:, 0, 0] == tasks.levels[:, 1, 0])[:, None]
        side = tasks.covariates["side"][:, None]
        return additive(tasks) + side * tasks.onehot[..., 0] + primary * tasks.onehot[..., 2] * 1.2

    table = quiet_fit(study(utility, 2000), Logit("none", groups="side", stages="a")).summary().estimate
    assert table["group", "right | a: x"] - table["group", "left | a: x"] == pytest.approx(0.5, abs=0.1)
    rows = ["primary − general", "primary − general, left", "primary − general, right"]
    shift = [table["stage", f"{row} | b: 1"] for row in rows] @ np.array([1, 0.5, 0.5])
    assert shift == pytest.approx(0.8, abs=0.15)
    assert table["stage", "primary − general | a: x"] == 0


MANY = bp.Design({f"f{i}": list("abcd") for i in range(8)})


def test_a_constant_is_not_shrunk_with_many_small_effects():
    data = study(lambda tasks: 0.4 * tasks.is_none, 300, none=True, design=MANY)
    share = 1 - data.outcome.mean()
    row = quiet_fit(data, draws=200).summary().loc["main", "(none)"]
    assert row.estimate == pytest.approx(np.log(share / (1 - share)), abs=0.4 * row.delta_se)


def test_groups_keep_their_own_mean_rating():
    data = study(lambda tasks: 0.15 * tasks.covariates["side"][:, None], 300, alternatives=1, design=MANY)
    fit, right = (
        quiet_fit(data, Linear("none", groups="side"), draws=1000),
        data.tasks.covariates["side"] == 1,
    )
    observed, se = data.outcome[right].mean() - data.outcome[~right].mean(), 1 / data.n_tasks**0.5
    predicted, table = fit.predict(data), fit.summary()
    assert predicted[right].mean() - predicted[~right].mean() == pytest.approx(observed, abs=0.4 * se)
    assert 2 * table.estimate["group", "right | (intercept)"] == pytest.approx(observed, abs=0.6 * se)
    assert table.delta_se["main", "(intercept)"] == pytest.approx(se / 2, rel=0.2)


def from_pieces(tasks, outcome=None):
    bp.models.observe(tasks, bp.models.part_worths(tasks), outcome)


@pytest.mark.parametrize("model", [None, slow(from_pieces)])
def test_a_none_that_nobody_chose_is_reported(model):
    data = study(lambda tasks: additive(tasks) - 50 * tasks.is_none, alternatives=3, none=True)
    with pytest.warns(bp.AnalysisWarning) as caught:
        quiet_fit(data, model, method="laplace", draws=8)
    assert any("do not bound the constant" in str(warning.message) for warning in caught)
