"""`cross_fit` and `tune` with rivals, margins, budgets, rules and references."""

import itertools
from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy.special import softmax

import bayespolicy as bp
from bayespolicy.data.design import space_of
from bayespolicy.questions.goal import Goal
from bayespolicy.validation.folds import learn_in_folds
from bayespolicy.validation.importance import fixed_rivals
from tests.validation import known

MODEL = bp.models.Logit("none", groups="group")
MARGIN = bp.Margin({"a": {"1": -1}, "b": {"2": 2}}, base=3)
MARGINS = 3 - known.PROFILES[:, 0] + 2 * (known.PROFILES[:, 1] == 2)
CONSTRAINED = {
    "margin": MARGIN,
    "budget": bp.Budget({"b": {"2": 1}}, 0.45),
    "forbid": [{"a": ["0"], "b": ["1"]}],
    "reference": {"a": {"0": 0.7, "1": 0.3}},
}
REFERENCE = np.array([0.7, 0, 0.7, 0.3, 0.3, 0.3]) / 2.3
study = cache(known.study)


def table_of(rows):
    return pd.DataFrame(known.PROFILES[rows].astype(str), columns=["a", "b"])


@pytest.mark.slow
@pytest.mark.parametrize("rivals", [None, [4], [1, 5]], ids=str)
def test_the_held_out_profit_is_that_of_the_learned_policies(rivals):
    data = study(alternatives=1 + len(rivals or [0]))
    options = CONSTRAINED | {"opponent": rivals and table_of(rivals)}
    table = bp.cross_fit(data, MODEL, bp.KL(0.3), folds=3, **options)
    folds = learn_in_folds(data, MODEL, [bp.KL(0.3)], Goal.of(options), 3, 0, {}, False)
    policy = np.mean([fold.policies[0] for fold in folds.learned[0]], axis=0)
    assert policy[1] == 0
    assert policy[[2, 5]].sum() == pytest.approx(0.45)
    shares = known.values(np.full(6, 1 / 6))
    if rivals:
        shares = [(0.6, 0.4) @ softmax(known.UTILITY[:, [own, *rivals]], axis=1)[:, 0] for own in range(6)]
    profits = MARGINS * shares
    assert (np.abs(table["estimate"] - policy @ profits) < 3.3 * table["se"]).all(), table
    assert (np.abs(table["gain"] - (policy - REFERENCE) @ profits) < 3.3 * table["gain_se"]).all(), table
    assert table.loc["doubly_robust", "se"] < 0.05


@pytest.mark.slow
def test_the_currency_changes_no_tuned_policy():
    data = study(alternatives=2)
    cents = bp.Margin({"a": {"1": -100}, "b": {"2": 200}}, base=300)
    first, second = (
        bp.tune(data, MODEL, strengths=3, folds=3, **CONSTRAINED | {"margin": margin})
        for margin in (MARGIN, cents)
    )
    assert second.penalty.strength == pytest.approx(100 * first.penalty.strength)
    np.testing.assert_allclose(first.summary("policy"), second.summary("policy"), atol=1e-7)
    assert (first.summary("policy")[("b", "2")] < 0.45 + 1e-9).all()


@pytest.mark.slow
def test_a_players_rule_holds_in_every_fold():
    first = bp.Player("A", forbid=CONSTRAINED["forbid"], primary=bp.Primary(None))
    game = bp.Game(first, bp.Player("B"))
    data = study(alternatives=2)
    table = bp.cross_fit(data, MODEL, bp.KL(0.1), game=game, folds=3)
    value = (
        bp.minimax(bp.fit(data, MODEL, draws=20), game, bp.KL(0.1))
        .summary("value")
        .loc["optimum", "estimate"]
    )
    assert (np.abs(table["estimate"] - value) < 3.3 * table["se"]).all(), (table, value)


@pytest.mark.parametrize("rivals", [[2], [1, 5], [3, 3], [0, 4, 0]])
def test_the_weights_of_fixed_rivals_have_the_moments_that_the_design_gives_them(rivals):
    design = bp.Design(known.LEVELS, {"a": {"0": 0.2, "1": 0.8}})
    tasks = np.array(list(itertools.product(range(6), repeat=1 + len(rivals))))
    chances = known.joint(design, space_of(design).cell_probabilities)[tasks].prod(axis=1)
    side = fixed_rivals(design, known.PROFILES[rivals], known.PROFILES[tasks])
    np.testing.assert_allclose(chances @ side.ratios, 1)
    np.testing.assert_allclose(chances @ side.ratios**2, side.moments.item())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"with_none": False}, "which `with_none` takes away"),
        ({"opponent": table_of([0, 1, 2])}, "a market of 4 products, and the usual task showed 2"),
        ({"game": bp.Game(bp.Player("A"), bp.Player("B")), "margin": MARGIN}, "Leave out 'margin'"),
    ],
)
def test_a_market_that_the_study_did_not_show_is_refused(options, message):
    with pytest.raises(bp.InputError, match=message):
        bp.cross_fit(study(200, alternatives=3, none=True), MODEL, **options)
