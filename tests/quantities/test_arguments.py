"""Arguments that belong to another function, and a game's saved arguments."""

import inspect
import pickle
from functools import partial

import pytest

import bayespolicy as bp
from tests import support


@pytest.mark.parametrize(
    ("function", "name", "remedy"),
    [
        (bp.evaluate, "budget", "give it to `optimize`"),
        (bp.evaluate, "forbid", "give it to `optimize`"),
        (bp.optimize, "game", "`minimax"),
        (bp.minimax, "forbid", "each Player"),
        (bp.minimax, "margin", "use `optimize`"),
        (bp.decide, "budget", "pass the new result"),
        (bp.best_profiles, "reference", "use `optimize`"),
        (bp.shares, "opponent", "a row of `products`"),
        (bp.price_curve, "by", "`among`"),
        (bp.minimax, "population", "the Game"),
        (bp.cross_fit, "by", "`among`"),
        (bp.tune, "method", "`fitting`"),
        (bp.replicate, "budget", "`analysis`"),
    ],
)
def test_a_misplaced_argument_is_refused_with_a_remedy(function, name, remedy):
    with pytest.raises(bp.InputError, match=f"`{function.__name__}` takes no `{name}`.*{remedy}"):
        function(None, **{name: None})
    assert not inspect.getclosurevars(function).nonlocals["by_name"].keys() & set(
        inspect.signature(function).parameters
    )


def test_an_analysis_can_still_be_sent_to_another_process():
    assert pickle.loads(pickle.dumps(partial(bp.optimize))).func is bp.optimize


@pytest.mark.slow
def test_a_games_settings_leave_out_rules_that_it_does_not_have():
    result = support.solve_case("game_no_primary")
    assert list(result.settings["game"]["first"]) == ["name", "allow", "primary"]


@pytest.mark.slow
def test_a_result_in_place_of_a_policy_is_named_and_not_printed():
    result = support.solve_case("average_kl")
    with pytest.raises(bp.InputError, match=r"not a Result\. Pass its `\.policy\(\)`\.$"):
        bp.evaluate(support.case_fit("average_kl"), result)
