"""Effects and checks with ties, unequal choice sets, rankings and partial profiles."""

import numpy as np
import pandas as pd
import pytest

import bayespolicy as bp
from bayespolicy.data.design import space_of
from tests.effects.studies import long_table, read, winners
from tests.effects.test_effects import assert_row, oracle

N = 1200
SLOPES = np.array([0.8, -0.4, 0.3])


def tied(rng):
    levels = rng.integers(0, 3, (N, 2, 3))
    return long_table(levels, np.where(rng.random((N, 1)) < 0.2, 0.5, winners(levels @ SLOPES, rng))), {}


def unequal(rng):
    levels = rng.integers(0, 3, (N, 5, 3))
    offered = np.arange(5) < rng.integers(2, 6, (N, 1))
    return long_table(levels, winners(np.where(offered, levels @ SLOPES, -np.inf), rng))[offered.ravel()], {}


def ranked(rng):
    levels = rng.integers(0, 3, (N, 4, 3))
    ranks = (-levels @ SLOPES - rng.gumbel(size=(N, 4))).argsort(axis=1).argsort(axis=1) + 1
    frame = long_table(levels, (4 - ranks) / 3).assign(place=ranks.ravel())
    return frame, {"coding": "rank", "outcome": "place"}


def partial(rng):
    levels = rng.integers(0, 3, (N, 2, 3))
    shown = np.arange(3) != rng.integers(0, 3, (N, 1, 1))
    return long_table(np.where(shown, levels, -1), winners((levels * shown) @ SLOPES, rng)), {}


@pytest.fixture(scope="module", params=[tied, unequal, ranked, partial])
def study(request):
    frame, options = request.param(np.random.default_rng(0))
    return read(frame, **options), frame.fillna("hidden")


def test_effects_are_those_of_the_profiles_and_factors_shown(study):
    data, frame = study
    assert bp.check(data).design_kind == "independent draws"
    assert data.design == bp.Design(dict.fromkeys("abc", "012".replace("", " ").split()))
    dummies = pd.get_dummies(frame[list("abc")], dtype=float).drop(columns=["a_0", "b_0", "c_0"])
    dummies = dummies.drop(columns="c_hidden", errors="ignore")  # each task hides one factor
    fit = oracle(f"y ~ {' + '.join(dummies)}", frame.join(dummies), weighted=False)
    assert_row(bp.amce(data).loc[("a", "2")], fit, {"a_2": 1})
    assert_row(bp.marginal_means(data).loc[("b", "0")], oracle("y ~ 0 + b", frame, False), {"b[0]": 1})
    assert bp.max_amce(data) == {"a": {"2": 1.0}, "b": {"0": 1.0}, "c": {"2": 1.0}}


def test_interactions_are_those_of_the_profiles_that_show_both_factors(study):
    data, frame = study
    both = frame[(frame[["a", "b"]] != "hidden").all(axis=1)]
    rest = "" if (both["c"] == "hidden").all() else " + c"
    fit = oracle(f"y ~ C(a, Sum) * C(b, Sum){rest}", both, weighted=False)
    found = bp.amie(data, pairs=[("a", "b")]).loc[("a × b", "0 × 1"), "estimate"]
    assert found == pytest.approx(fit[0]["C(a, Sum)[S.0]:C(b, Sum)[S.1]"])


def test_checks_find_nothing_where_nothing_is_wrong(study):
    data, frame = study
    found = bp.check(data)
    assert pd.concat([found.position, found.carryover])["p_adjusted"].min(skipna=False) > 0.01
    np.testing.assert_allclose(found.sides["estimate"], frame.groupby("side")["y"].mean())
    shown = frame.loc[frame["a"] != "hidden", "a"]
    assert found.frequencies.loc[("a", "0"), ["count", "share"]].tolist() == pytest.approx(
        [(shown == "0").sum(), (shown == "0").mean()]
    )


def test_a_restriction_and_uneven_shares_are_found_in_partial_profiles():
    rng = np.random.default_rng(0)
    design = bp.Design(
        dict.fromkeys("abcd", range(3)), {"c": {0: 0.6, 1: 0.2, 2: 0.2}}, forbid=[{"a": [0], "b": [2]}]
    )
    levels = space_of(design).sample(rng, (3000, 2))
    shown = rng.random((3000, 1, 4)).argsort(axis=-1) < 2
    data = read(long_table(np.where(shown, levels, -1), winners((levels * shown)[..., 0], rng)))
    assert data.design.forbid == design.forbid
    np.testing.assert_allclose(
        space_of(data.design).cell_probabilities, space_of(design).cell_probabilities, atol=0.03
    )
    assert bp.amce(data).loc[("a", "2"), "low"] > 0.2
