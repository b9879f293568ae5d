"""Designs that are not independent draws."""

import itertools

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import approx_fprime
from scipy.special import expit

import bayespolicy as bp
from bayespolicy.data.conjoint import profile_outcomes
from bayespolicy.data.design import space_of
from bayespolicy.readers.inferring.design_type import design_type
from bayespolicy.validation.sample import usual_tasks
from tests.effects.studies import against_first, assert_covers, chosen, long_table, read, true_means, winners
from tests.readers.studies import with_warnings

ARRAY = np.array([(i, j, (i + j) % 3, (i + 2 * j) % 3) for i in range(3) for j in range(3)])


def without_ties(sizes, width, n, rng):
    return np.stack([rng.random((n, size)).argsort(axis=1)[:, :width] for size in sizes], axis=-1)


def rated(levels, means, rng, tasks, noise=1.0):
    return read(
        long_table(levels[:, None], means + noise * rng.normal(size=len(levels)), tasks), coding="rating"
    )


@pytest.mark.parametrize(
    ("sizes", "width", "none"),
    [((2, 3), 2, None), ((3, 4), 3, None), ((2, 3), 2, 0.5), ((2, 2, 2, 2), 2, None)],
)
def test_levels_that_never_tie_give_the_effects_among_independent_profiles(sizes, width, none):
    rng = np.random.default_rng(1)
    slopes = np.array([1.2, -0.6, 1, 0.5])[: len(sizes)]
    levels = without_ties(sizes, width, 8000, rng)
    if none is None:
        data = chosen(levels, slopes, rng)
    else:
        won = winners(np.column_stack([levels @ slopes, np.full(len(levels), none)]), rng)
        data = read(
            long_table(np.pad(levels, ((0, 0), (0, 1), (0, 0)), constant_values=-1), won), none={"side": 2}
        )
    assert bp.check(data).design_kind.startswith("levels that never tie within a task ('a', 'b'")
    assert not data.design.forbid
    means = true_means(sizes, slopes, width, none)
    with pytest.warns(bp.AnalysisWarning, match=r"never tie.*bp\.amce\(bp\.fit\(data\)\)"):
        assert_covers(bp.amce(data), against_first(means, sizes))
    with pytest.warns(bp.AnalysisWarning, match="never tie"):
        assert_covers(bp.marginal_means(data), means)


def test_one_factor_that_never_ties_needs_no_model():
    rng = np.random.default_rng(0)
    levels = np.concatenate([without_ties((2,), 2, 4000, rng), rng.integers(0, 2, (4000, 2, 2))], axis=-1)
    data = read(long_table(levels, winners(3 * levels.prod(axis=-1) + levels[..., 0], rng)), labels=False)
    won = profile_outcomes(data)[levels[..., 0] == 1].mean()  # and half the time, had it met its own level
    assert with_warnings(bp.amce, data)[0].loc[("a", "1"), "estimate"] == pytest.approx(won - 0.5, abs=0.004)


def test_a_level_that_never_wins_costs_no_other_factor_its_error():
    rng = np.random.default_rng(0)
    levels = np.concatenate([without_ties((3,), 2, 400, rng), rng.integers(0, 2, (400, 2, 1))], axis=-1)
    data = read(long_table(levels, winners(-99 * (levels[..., 0] == 2), rng)))
    assert with_warnings(bp.amce, data)[0]["se"].notna().tolist() == [False, True, False, False, True]


def test_a_level_that_always_wins_and_never_ties_has_no_standard_error():
    rng = np.random.default_rng(0)
    levels = np.concatenate([without_ties((2,), 2, 400, rng), rng.integers(0, 2, (400, 2, 1))], axis=-1)
    data = read(long_table(levels, levels[..., 0]), labels=False)
    with pytest.warns(bp.AnalysisWarning) as caught:
        table = bp.amce(data)
    assert "rests_on_few" in [each.message.code for each in caught]
    assert table.loc[("a", "1"), ["se", "low", "high"]].isna().all()
    assert table.loc[("a", "1"), "estimate"] == pytest.approx(0.5, abs=0.01)


def test_standardised_effects_and_their_errors_against_statsmodels_and_enumeration():
    rng = np.random.default_rng(0)
    levels = without_ties((2, 3), 2, 400, rng)
    data = chosen(levels, [1, 0.6], rng)

    def dummies(levels):
        return np.stack([levels[..., 0] == 1, levels[..., 1] == 1, levels[..., 1] == 2], axis=-1).astype(
            float
        )

    def effects(beta):
        utility = dummies(np.array(list(itertools.product(range(2), range(3))))) @ beta
        won = expit(utility[:, None] - utility).mean(axis=1).reshape(2, 3)
        return np.array([(won[1] - won[0]).mean(), *(won[:, 1:] - won[:, :1]).mean(axis=0)])

    options = {"groups": data.tasks.respondent, "use_correction": False}
    x = dummies(levels[:, 0]) - dummies(levels[:, 1])
    fit = sm.Logit(data.outcome, x).fit(disp=0, cov_type="cluster", cov_kwds=options)
    jacobian = approx_fprime(fit.params, effects)
    se = np.sqrt(np.diag(jacobian @ fit.cov_params() @ jacobian.T) * 50 / 49)
    found = with_warnings(bp.amce, data)[0].dropna()
    np.testing.assert_allclose(found[["estimate", "se"]].T, [effects(fit.params), se], rtol=2e-3)


def test_rankings_whose_levels_never_tie():
    rng = np.random.default_rng(0)
    levels = without_ties((3, 4), 3, 2000, rng)
    ranks = (-levels @ [1, -0.5] - rng.gumbel(size=(2000, 3))).argsort(axis=1).argsort(axis=1) + 1
    table, _ = with_warnings(bp.marginal_means, read(long_table(levels, ranks), coding="rank"))
    assert_covers(table, true_means((3, 4), [1, -0.5]))


@settings(max_examples=4)
@given(st.integers(0, 10**6))
def test_sides_and_the_order_of_rows_change_no_standardised_effect(seed):
    rng = np.random.default_rng(seed)
    levels = without_ties((3, 4), 3, 200, rng)
    frame = long_table(levels, winners(levels @ [0.5, -0.3], rng))
    tables = [
        with_warnings(bp.amce, read(rows))[0] for rows in (frame, frame.sample(frac=1, random_state=seed))
    ]
    np.testing.assert_allclose(*tables, atol=1e-8)


@pytest.mark.parametrize(("share", "words"), [(0.2, "less often"), (0.8, "more often")])
def test_ties_at_another_rate_than_chance(share, words):
    rng = np.random.default_rng(0)
    levels = rng.integers(0, (2, 3), (8000, 2, 2))
    levels[:, 1, 0] = levels[:, 0, 0] ^ (rng.random(8000) > share)
    table, warned = with_warnings(bp.amce, chosen(levels, [0.6, 0.3], rng))
    assert f"tie {words} than by chance within a task ('a')" in warned
    assert_covers(table, against_first(true_means((2, 3), [0.6, 0.3]), (2, 3)))


def test_a_factor_that_always_ties_has_no_effect_to_give():
    rng = np.random.default_rng(0)
    levels = rng.integers(0, 2, (400, 2, 2))
    levels[:, 1, 0] = levels[:, 0, 0]
    table, warned = with_warnings(bp.amce, chosen(levels, [1, 1], rng))
    assert table["estimate"].isna().tolist() == [False, True, False, False]
    assert "cannot give 'a: 1'" in warned


@pytest.mark.slow
def test_mirrored_pairs_count_once_in_the_tests_of_dependence():
    for seed in range(25):
        rng = np.random.default_rng(seed)
        data = chosen(without_ties((2,) * 8, 2, 200, rng), np.zeros(8), rng)  # a warning would fail this
        assert len(space_of(data.design).blocks) == 8


@pytest.mark.parametrize(("sizes", "distinct"), [((3, 3, 3, 2), 24), ((2, 3, 2), 8)])
def test_a_blocked_design(sizes, distinct):
    rng = np.random.default_rng(2)
    slopes = np.array([0.8, -0.5, 0.4, 0.6])[: len(sizes)]
    levels = np.tile(rng.integers(0, sizes, (distinct, 2, len(sizes))), (200, 1, 1))
    data = chosen(levels, slopes, rng)
    assert bp.check(data).design_kind.startswith("a fixed or blocked design of")
    assert data.design.n_profiles == np.prod(sizes)
    means = true_means(sizes, slopes)
    with pytest.warns(bp.AnalysisWarning, match="fixed or blocked"):
        assert_covers(bp.amce(data), against_first(means, sizes))
    assert_covers(with_warnings(bp.marginal_means, data)[0], means)
    plain = [
        profile_outcomes(data)[levels[..., f] == x].mean() for f, n in enumerate(sizes) for x in range(n)
    ]
    assert np.abs(plain - means).max() > 0.03


@pytest.mark.parametrize(
    "cards",
    [
        ARRAY,
        np.vstack([np.column_stack([ARRAY, np.full(9, level)]) for level in (0, 1)]),
        np.array([(i, j, i ^ j) for i in (0, 1) for j in (0, 1)]),
        np.array([(i, j) for i in range(3) for j in range(3)][:-1]),
        np.random.default_rng(3).integers(0, (4, 3, 3, 2), (14, 4)),
    ],
    ids=["orthogonal", "crossed", "half", "all but one", "irregular"],
)
def test_one_set_of_cards_forbids_nothing(cards):
    levels = np.tile(cards, (60, 1))
    sizes = cards.max(axis=0) + 1
    data = rated(levels, levels.sum(axis=1), np.random.default_rng(1), len(cards))
    assert data.design.n_profiles == sizes.prod()
    assert bp.check(data).design_kind == f"a fixed set of {len(np.unique(cards, axis=0))} cards"
    effects = np.concatenate([np.arange(size) for size in sizes])
    assert_covers(bp.amce(data), effects)
    assert_covers(
        bp.marginal_means(data), effects + np.repeat((sizes - 1).sum() / 2 - (sizes - 1) / 2, sizes)
    )


def test_cards_that_are_drawn_singly_or_paired_at_random_forbid_nothing():
    rng = np.random.default_rng(0)
    levels = ARRAY[rng.integers(0, 9, (2000, 2))]
    for data in (chosen(levels, [0.3, 0, 0, 0], rng), rated(levels[:, 0], levels[:, 0, 0], rng, 1)):
        assert (data.design.n_profiles, design_type(data).cards) == (81, 9)


def test_ranked_cards_have_effects_on_the_share_of_the_others_beaten():
    rng = np.random.default_rng(0)
    levels = np.tile(ARRAY, (50, 1, 1))
    ranks = (-levels[..., 0] + rng.normal(size=(50, 9))).argsort(axis=1).argsort(axis=1) + 1
    data = read(long_table(levels, ranks, 1), coding="rank")
    assert bp.check(data).design_kind == "a fixed set of 9 cards"
    beaten = [((9 - ranks) / 8)[levels[..., 0] == level].mean() for level in range(3)]
    np.testing.assert_allclose(bp.marginal_means(data).loc["a", "estimate"], beaten)


def test_a_small_restricted_design_is_no_set_of_cards():
    rng = np.random.default_rng(0)
    levels = rng.integers(0, (4, 2, 2), (1500, 3))
    levels[:, 1] += 2 * levels[:, 0]
    data, _ = with_warnings(rated, levels, levels[:, 1], rng, 6)
    assert data.design.n_profiles == 16
    assert design_type(data).independent


def test_purchases_are_not_called_a_fixed_design():
    rng = np.random.default_rng(0)
    shelves = rng.integers(0, 6, (600, 3, 3))
    data, _ = with_warnings(chosen, np.repeat(shelves, rng.choice([1, 8], 600), axis=0), [0.2, 0, 0], rng)
    assert "more like purchases" in bp.check(data).design_kind


def tiers(n, rng, premium=0.5, shifts=(3, 2, 2, 2, 2)):
    return rng.integers(0, 3, (n, len(shifts))) + (rng.random((n, 1)) < premium) * np.array(shifts)


@pytest.mark.parametrize(
    ("premium", "shifts"), [(0.5, (3, 2, 2, 2, 2)), (0.3, (3, 2, 2, 2, 2)), (0.5, (2, 1, 2, 2))]
)
def test_tiers_keep_every_combination_of_their_ranges(premium, shifts):
    rng = np.random.default_rng(0)
    levels = tiers(1500, rng, premium, shifts)
    data = rated(levels, 0.5 * (levels[:, 0] == 1), rng, 5)
    assert bp.check(data).design_kind.startswith(
        "independent draws, with 2 tiers that have overlapping ranges"
    )
    truth = np.zeros([3 + shift for shift in shifts])
    truth[(slice(3),) * len(shifts)] += 1 - premium
    truth[(slice(-3, None),) * len(shifts)] += premium
    np.testing.assert_allclose(
        space_of(data.design).cell_probabilities, truth[truth > 0] / truth.sum(), rtol=0.1
    )
    row = with_warnings(bp.amce, data)[0].loc[("a", "1")]
    assert abs(row["estimate"] - 0.5) < 3 * row["se"] < 0.35


def test_what_tiers_cannot_give_is_said():
    rng = np.random.default_rng(0)
    levels = tiers(1500, rng)
    data = rated(levels, levels @ [0.3, 0.3, 0.3, -0.3, -0.3], rng, 5)
    table, warned = with_warnings(bp.amce, data)
    assert "'b: 3', 'b: 4', 'c: 3'" in warned
    assert "'a: 5' rest on" in warned
    assert table.loc[("a", "5")].isna().tolist() == [False, True, True, True]
    assert [next(iter(level)) for level in bp.max_amce(data).values()] == list("54422")
    levels = tiers(1500, rng, shifts=(3, 2, 2, 2, 2, 2))
    data, warned = with_warnings(rated, levels, 0, rng, 5)
    assert "too many for one block" in warned
    assert "with 2 tiers" in design_type(data).description


@pytest.mark.slow
def test_effects_in_tiers_allow_for_interactions_and_have_honest_errors():
    rng = np.random.default_rng(0)
    allowed = itertools.chain(itertools.product(range(3), repeat=4), itertools.product(range(2, 5), repeat=4))
    table = pd.Series(1, [tuple(map(str, cell)) for cell in allowed]).groupby(level=0).sum() / 162
    design = bp.Design(dict.fromkeys("abcd", range(5)), {tuple("abcd"): table.to_dict()})
    rows = []
    for _ in range(30):
        levels = tiers(500, rng, shifts=(2, 2, 2, 2))
        y = levels[:, 0] * levels[:, 1] + rng.normal(size=500)
        data = read(long_table(levels[:, None], y, 5), design=design)
        rows.append(with_warnings(bp.contrast, data, {"2 for 1": {"a": {"2": 1, "1": -1}}})[0].iloc[0])
    found = pd.DataFrame(rows)
    assert found["estimate"].mean() == pytest.approx(
        1, abs=3 * found["estimate"].sem()
    )  # the mean of b, 0 to 2
    assert found["se"].mean() == pytest.approx(found["estimate"].std(), rel=0.3)


def test_an_allowed_combination_that_was_not_shown_keeps_a_share():
    rng = np.random.default_rng(0)
    levels = np.column_stack([rng.choice(6, 300, p=[0.45, 0.3, 0.15, 0.04, 0.03, 0.03]) for _ in range(2)])
    levels = levels[(levels != 0).any(axis=1)]
    design = bp.Design(dict.fromkeys("ab", range(6)), forbid=[{"a": [0], "b": [0]}])
    data = read(long_table(levels[:, None], rng.normal(size=len(levels)), 3), design=design)
    assert len(np.unique(levels, axis=0)) < 35
    assert space_of(data.design).cell_probabilities.all()


@pytest.mark.parametrize("width", [1, 2, 4])
def test_independent_draws_are_called_that(width):
    for seed in range(12):
        rng = np.random.default_rng(seed)
        sizes = [2, 3, 2, 5][: 2 + seed % 3]
        levels = rng.integers(0, sizes, (40 * (1 + seed), width, len(sizes)))
        data = chosen(levels, np.zeros(len(sizes)), rng) if width > 1 else rated(levels[:, 0], 0, rng, 8)
        assert design_type(data).description == "independent draws"


def test_a_small_design_with_partial_profiles_is_not_called_fixed():
    rng = np.random.default_rng(0)
    levels = rng.integers(0, (2, 3), (3000, 2, 2))
    shown = np.arange(2) != rng.integers(0, 6, (3000, 1, 1))
    assert design_type(
        read(long_table(np.where(shown, levels, -1), winners(levels[..., 0], rng)))
    ).independent


def pivoted(own, offsets, rng, status_quo):
    """Prices around each respondent's own. A dollar lowers utility by 0.08."""
    price = own[:, None] + offsets
    price = np.column_stack([price, own]) if status_quo else price
    width = price.shape[1]
    won = (-0.08 * price + rng.gumbel(size=price.shape)).argmax(axis=1)
    rows = np.arange(price.size)
    frame = pd.DataFrame({"id": rows // (4 * width), "task": rows // width, "alt": rows % width})
    frame = frame.assign(price=price.ravel(), y=np.eye(width)[won].ravel())
    roles = {"outcome": "y", "respondent": "id", "task": "task", "profile": "alt"}
    none = {"alt": width - 1} if status_quo else None
    return bp.read(frame, **roles, factors=["price"], numeric=["price"], none=none)


def assert_means_against(data, rivals):
    """`rivals` are the ``[task, alternative]`` prices that a profile meets."""
    with pytest.warns(bp.AnalysisWarning, match="conditional logit"):
        found = bp.marginal_means(data)
    others = np.log(np.exp(-0.08 * rivals).sum(axis=1))
    expected = [expit(-0.08 * price - others).mean() for price in data.design.numeric["price"]]
    assert (abs(found["estimate"] - expected) < 3 * found["se"]).all()
    assert found["se"].max() < 0.05


@pytest.mark.parametrize("profiles", [1, 2])
def test_levels_that_are_pivoted_on_a_status_quo_give_the_effects_among_independent_profiles(profiles):
    rng = np.random.default_rng(0)
    own = rng.choice([20, 30, 40, 50, 60], 1000).repeat(4)
    offsets = rng.choice([-10, 0, 10], (len(own), profiles))
    data = pivoted(own, offsets, rng, status_quo=True)
    assert "go with the status quo's ('price')" in bp.check(data).design_kind
    assert_means_against(data, np.column_stack([own, rng.permutation(own[:, None] + offsets)[:, 1:]]))
    assert [warning.code for warning in usual_tasks(data)[1]] == ["dependent_profiles"]
    unrelated = pivoted(own, offsets + (rng.permutation(own) - own)[:, None], rng, status_quo=True)
    assert "status quo" not in bp.check(unrelated).design_kind


def test_numbers_that_lie_closer_together_than_their_levels_keep_their_effects():
    rng = np.random.default_rng(0)
    own = rng.uniform(20, 80, 5000).repeat(4)
    offsets = rng.uniform(-2.5, 2.5, (len(own), 2))
    assert_means_against(pivoted(own, offsets, rng, status_quo=False), own[:, None] + offsets[:, :1])
