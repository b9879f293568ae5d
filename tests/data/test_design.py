import numpy as np
import pytest

import bayespolicy as bp
from bayespolicy.data.design import design_from_json, design_to_json, space_of

LEVELS = {"job": ["Doctor", "Waiter"], "sex": ["f", "m"], "degree": ["No", "Yes"]}
DESIGN = bp.Design(LEVELS, {"sex": {"f": 0.25, "m": 0.75}}, [{"job": ["Doctor"], "degree": ["No"]}])


def marginals(cells):
    return cells @ space_of(DESIGN).cell_levels


def test_allow_restricts_its_own_block_only():
    np.testing.assert_allclose(
        marginals(space_of(DESIGN).reference({"degree": "Yes"})), [0.5, 0.5, 0.25, 0.75, 0, 1]
    )
    np.testing.assert_allclose(
        marginals(space_of(DESIGN).reference({"sex": ["f"], "job": ["Doctor"]})), [1, 0, 1, 0, 0, 1]
    )
    with pytest.raises(bp.InputError, match="leaves no level"):
        space_of(DESIGN).reference({"job": "Doctor", "degree": "No"})


def test_a_distribution_keeps_what_it_leaves_out():
    cells = space_of(DESIGN).distribution({"job": {"Doctor": 0.5, "Waiter": 0.5}})
    np.testing.assert_allclose(marginals(cells), [0.5, 0.5, 0.25, 0.75, 0.25, 0.75])
    with pytest.raises(bp.InputError, match="forbidden combination"):
        space_of(DESIGN).distribution({"job": "Doctor", "degree": "No"})


def test_samples_follow_the_design():
    cells = space_of(DESIGN).cells_of(space_of(DESIGN).sample(np.random.default_rng(0), (40_000,)))
    np.testing.assert_allclose(
        np.bincount(cells.ravel()) / 40_000, [1 / 3, 1 / 3, 1 / 3, 0.25, 0.75], atol=0.01
    )


def test_allow_takes_no_probabilities():
    with pytest.raises(bp.InputError, match="would be ignored"):
        space_of(DESIGN).reference({"sex": {"f": 1, "m": 0}})


def test_a_set_of_levels_has_the_natural_order():
    assert bp.Design({"a": {"x10", "x9", "b"}}).levels == {"a": ("b", "x9", "x10")}


def test_json_round_trip():
    assert design_from_json(design_to_json(DESIGN)) == DESIGN


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (({"a": ["x", "x"]},), "twice"),
        (({"a": {"x": 0.3, "y": 0.7}},), "would be ignored"),
        (({1: ["x"], "1": ["y"]},), "twice"),
        ((LEVELS, {"sex": "f", ("sex",): "m"}), "twice"),
        ((LEVELS, {(): {(): 1}}), "no factor"),
        ((LEVELS, np.ones(2)), "must be"),
        ((LEVELS, None, 5), "two factors"),
        ((LEVELS, None, [{"job": [], "sex": ["f"]}]), "two factors"),
        ((LEVELS, {"sex": {"f": 0.5}}), "sum to 0.5"),
        ((LEVELS, None, [{"job": ["Doctor"]}]), "two factors"),
        ((LEVELS, None, [{"job": LEVELS["job"], "sex": LEVELS["sex"]}]), "every combination"),
        (({"a": range(100), "b": range(100)}, None, [{"a": [1], "b": [1]}]), "over the limit"),
    ],
)
def test_bad_designs(arguments, message):
    with pytest.raises(bp.InputError, match=message):
        bp.Design(*arguments)
