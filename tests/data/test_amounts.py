"""Margins and budgets, as amounts of levels, cells and profiles."""

import itertools

import numpy as np
import pytest

import bayespolicy as bp
from bayespolicy.data.amounts import (
    cell_amounts,
    least_cost,
    level_amounts,
    meets_budget,
    profile_amounts,
    root_mean_square,
)
from bayespolicy.data.design import space_of

DESIGN = bp.Design(
    {"price": ["$10", "$25", "$40"], "zoom": ["No", "Yes"], "body": ["Plastic", "Metal"]},
    {"price": {"$10": 0.5, "$25": 0.3, "$40": 0.2}},
    forbid=[{"zoom": ["Yes"], "body": ["Plastic"]}],
    numeric=["price"],
)
MARGIN = bp.Margin({"price": 0.5, "zoom": {"Yes": -3}, "body": {"Metal": -2}}, base=-1)
PROFILES = np.array([p for p in itertools.product(range(3), range(2), range(2)) if p[1:] != (1, 0)])
EXPECTED = np.array([5, 12.5, 20])[PROFILES[:, 0]] - 3 * PROFILES[:, 1] - 2 * PROFILES[:, 2] - 1


def test_a_profiles_amount_is_the_sum_over_its_levels_or_its_cells():
    np.testing.assert_allclose(profile_amounts(MARGIN, DESIGN, PROFILES), EXPECTED)
    np.testing.assert_allclose(
        cell_amounts(MARGIN, DESIGN, space_of(DESIGN).cell_probabilities)[
            space_of(DESIGN).cells_of(PROFILES)
        ].sum(axis=1),
        EXPECTED,
    )


def test_the_root_mean_square_is_that_of_the_profiles():
    cells = space_of(DESIGN).cell_probabilities
    chances = cells[space_of(DESIGN).cells_of(PROFILES)].prod(axis=1)
    assert root_mean_square(MARGIN, DESIGN, cells) == pytest.approx(np.sqrt(chances @ EXPECTED**2))


def test_rounding_breaks_no_budget():
    budget = bp.Budget({"zoom": {"Yes": 0.1}, "body": {"Metal": 0.2}}, 0.3)
    assert meets_budget(budget, DESIGN, PROFILES).all()
    assert least_cost(budget, DESIGN, space_of(DESIGN).reference({"zoom": "Yes"})) == pytest.approx(0.3)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: bp.Margin([1, 2]), "must be {factor"),
        (lambda: bp.Margin({"zoom": {"Yes": "3"}}), "finite number"),
        (lambda: bp.Margin({}, base=np.nan), "`base` must be a finite number"),
        (lambda: bp.Budget({}, None), "`at_most` must be a finite number"),
        (lambda: level_amounts(bp.Margin({"zom": {"Yes": 1}}), DESIGN), "In `margin`: Unknown factor"),
        (lambda: level_amounts(bp.Budget({"zoom": {"yes": 1}}, 1), DESIGN), "In `budget`: Unknown level"),
        (lambda: level_amounts(bp.Margin({"zoom": 2}), DESIGN), "'zoom' is not numeric"),
        (
            lambda: least_cost(bp.Budget({"price": 1}, 9), DESIGN, space_of(DESIGN).reference(None)),
            "allowed costs 10",
        ),
    ],
)
def test_bad_amounts_are_refused(call, message):
    with pytest.raises(bp.InputError, match=message):
        call()


def test_a_level_named_by_its_label_and_by_its_value_is_refused():
    with pytest.raises(bp.InputError, match="one level of 'price' twice"):
        level_amounts(bp.Margin({"price": {"$10": 1, 10: 2}}), DESIGN)
