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
    study,
)


def pairwise(tasks):
    return additive(tasks) + tasks.onehot[..., 0] * tasks.onehot[..., 7]


@pytest.mark.parametrize(("model", "alternatives"), [(Logit(), 2), (Linear(), 1)], ids=repr)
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
