"""Questions are records: each checks itself, and comes back whole from JSON."""

import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import bayespolicy as bp
from bayespolicy._records import from_json, to_json
from bayespolicy.questions.goal import Goal
from bayespolicy.questions.options import Options
from bayespolicy.questions.people import People
from bayespolicy.questions.request import Request

LABELS = st.text(max_size=4) | st.sampled_from(["a & b", "__record__", "__tuple__", "__items__"])
KEYS = LABELS | st.integers() | st.tuples(LABELS, LABELS)
VALUES = st.recursive(
    KEYS | st.none() | st.floats(allow_nan=False),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(KEYS, inner, max_size=3),
)


@given(VALUES)
def test_whatever_a_user_may_write_comes_back_the_same(value):
    assert from_json(to_json(value)) == value


def test_a_game_comes_back_the_same():
    field = {("a & b", "c"): {("x & y", "z"): 0.25, ("x", "y & z"): 0.75}}
    first = bp.Player("One", forbid=[{"a": ["x"], "c": ["z"]}], primary=bp.Primary({1: 0.5}, field, rounds=2))
    game = bp.Game(first, bp.Player("Two", allow={"c": "z"}), voters="party", shares={1: 2, 2: 1})
    request = Request(game, Options(bp.KL(1 / 3), bp.AscentDescent(rate=np.float32(0.5))))
    assert from_json(to_json(request)) == request


def test_a_goal_comes_back_the_same():
    rivals = pd.DataFrame({"price": [1 / 3, 2], "zoom": pd.Categorical(["Yes", "No"])})
    arguments = {
        "among": {"age": np.array([30, 40])},
        "by": "party",
        "opponent": rivals,
        "with_none": np.False_,
        "margin": bp.Margin({"price": 1}, -0.1),
        "budget": bp.Budget({"zoom": {"Yes": 2}}, 1),
        "reference": {"zoom": pd.Series({"Yes": 0.1, "No": 0.9})},
    }
    goal = from_json(to_json(Goal.of(arguments)))
    assert (goal.people.among, goal.people.by) == ({"age": [30, 40]}, "party")
    assert goal.market.rivals.table.to_dict("index") == {
        "1": {"price": 1 / 3, "zoom": "Yes"},
        "2": {"price": 2, "zoom": "No"},
    }
    assert (goal.market.with_none, goal.market.margin) == (False, arguments["margin"])
    assert goal.constraints.budget == arguments["budget"]
    assert goal.constraints.reference == {"zoom": {"Yes": 0.1, "No": 0.9}}


@pytest.mark.parametrize("several", [pd.Series, iter])
def test_labels_in_any_collection_come_back_as_labels(several):
    def chosen():
        return {"brand": several(["Ace", "Bolt"]), "price": 20}

    goal = from_json(to_json(Goal.of({"among": chosen(), "allow": chosen(), "forbid": chosen()})))
    player = from_json(to_json(bp.Player("One", allow=chosen(), forbid=[chosen()])))
    found = [
        goal.people.among,
        goal.constraints.allow,
        *goal.constraints.forbid,
        player.allow,
        *player.forbid,
    ]
    assert found == 5 * [{"brand": ["Ace", "Bolt"], "price": 20}]


def test_a_rivals_empty_cell_comes_back_empty():
    rivals = pd.DataFrame({"mode": ["Bus", "Car"], "wait": [5, None]}).convert_dtypes()
    table = from_json(to_json(Goal.of({"opponent": rivals}))).market.rivals.table
    assert table.to_numpy().tolist() == [["Bus", 5], ["Car", None]]


def test_a_record_checks_itself_when_it_is_loaded():
    saved = json.loads(to_json(People(by="party")))
    with pytest.raises(bp.InputError, match="in both `by` and `among`"):
        from_json(json.dumps(saved | {"among": {"party": "Red"}}))


def test_only_records_can_be_named_in_a_file():
    with pytest.raises(bp.InputError, match="Define or import that class"):
        from_json('{"__record__": "Popen", "args": "true"}')
