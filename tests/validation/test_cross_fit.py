from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import softmax

import bayespolicy as bp
from bayespolicy.data.design import space_of
from bayespolicy.inference.fitted import Fitted
from bayespolicy.programs.structure import Structure
from bayespolicy.questions.goal import Goal
from bayespolicy.validation.folds import learn_in_folds
from bayespolicy.validation.held_out import GAIN, VALUE, HeldOut, Learned
from bayespolicy.validation.importance import Side, density_ratio
from bayespolicy.validation.sample import Sample
from tests.validation import known

MODEL = bp.models.Logit("none", groups="group")
PENALTY = bp.KL(0.1)
HELD_OUT = ["doubly_robust", "ips", "snips"]
RESTRICTED = bp.Design(
    known.LEVELS,
    {("a", "b"): {("0", "0"): 0.1, ("0", "1"): 0.3, ("0", "2"): 0.2, ("1", "0"): 0.25, ("1", "2"): 0.15}},
    forbid=[{"a": ["1"], "b": ["1"]}],
)


def folds_of(data, model=MODEL, game=None, opponent=None, allow=None, among=None):
    aim = game or Goal.of({"opponent": opponent, "allow": allow, "among": among})
    return learn_in_folds(data, model, [PENALTY], aim, 3, 0, {}, False)


def assert_covers(table, value, gain, rows=HELD_OUT):
    table = table.loc[rows]
    assert (np.abs(table["estimate"] - value) < 3.3 * table["se"]).all(), (table, value)
    assert (np.abs(table["gain"] - gain) < 3.3 * table["gain_se"]).all(), (table, gain)
    assert table["se"].iloc[0] < 0.015


@pytest.mark.parametrize(
    ("form", "options", "truth"),
    [
        ({}, {}, {}),
        ({}, {"among": {"group": "y"}}, {"shares": (0, 1)}),
        ({}, {"opponent": {"b": {"0": 0.2, "2": 0.8}}, "allow": {"b": ["0", "1"]}}, {}),
        pytest.param(
            {"design": RESTRICTED}, {"opponent": {"a": {"0": 0.2, "1": 0.8}}}, {}, marks=pytest.mark.slow
        ),
        pytest.param({"alternatives": 1}, {}, {"rivals": 0}, marks=pytest.mark.slow),
        pytest.param(
            {"alternatives": 3, "none": True},
            {"opponent": {"a": "1"}},
            {"none": True},
            marks=pytest.mark.slow,
        ),
        pytest.param({"alternatives": 3}, {"opponent": {"a": "1"}}, {"rivals": 2}, marks=pytest.mark.slow),
    ],
    ids=["pairs", "among", "opponent", "restricted", "ratings", "none", "three"],
)
def test_estimates_the_true_value_of_the_learned_policies(form, options, truth):
    data = known.study(**form)
    model = bp.models.Linear("none", groups="group") if data.n_alternatives == 1 else MODEL
    design, table = data.design, bp.cross_fit(data, model, PENALTY, folds=3, **options)
    values = known.values(
        known.joint(design, space_of(design).distribution(options.get("opponent"))), **truth
    )
    value = np.mean(
        [known.joint(design, f.policies[0]) @ values for f in folds_of(data, model, **options).learned[0]]
    )
    reference = known.joint(design, space_of(design).reference(options.get("allow"))) @ values
    assert_covers(table, value, value - reference, [*HELD_OUT, "model"])
    assert list(table.index) == [*HELD_OUT, "model"]
    assert list(table.columns[:4]) == ["estimate", "se", "low", "high"]


def test_survey_weights_set_the_population():
    data = known.study()
    weights = np.where(data.tasks.covariates["group"] == 1, 6.0, 1.0)
    data = replace(data, weights=weights / weights.mean())
    values = known.values(np.full(6, 1 / 6), shares=(0.2, 0.8))
    value = np.mean([known.joint(data.design, f.policies[0]) @ values for f in folds_of(data).learned[0]])
    assert_covers(bp.cross_fit(data, MODEL, PENALTY, folds=3), value, value - 0.5)


def test_a_wrong_model_is_corrected():
    data = known.study()
    levels = data.tasks.levels
    score = (levels[..., 0] == 1) * np.array([2.0, -2.0, 0.5])[levels[..., 1]] + 0.5 * (levels[..., 1] == 1)
    outcome = score[:, 0] - score[:, 1] > np.random.default_rng(0).logistic(size=data.n_tasks)
    data = replace(data, outcome=outcome.astype(int))
    utility = np.array([0, 0.5, 0, 2, -1.5, 0.5])
    values = softmax(np.stack(np.broadcast_arrays(utility[:, None], utility)), axis=0)[0].mean(axis=1)
    value = np.mean([known.joint(data.design, f.policies[0]) @ values for f in folds_of(data).learned[0]])
    table = bp.cross_fit(data, MODEL, PENALTY, folds=3)
    assert_covers(table, value, value - 0.5)
    assert abs(table.loc["model", "estimate"] - value) > 3 * table.loc["doubly_robust", "se"]


def test_a_fold_does_not_see_its_own_answers():
    data = known.study(300)
    before = folds_of(data)
    fold = before.sample.fold
    assert all(len(set(fold[data.tasks.respondent == r])) == 1 for r in range(300))
    after = folds_of(replace(data, outcome=np.where(fold == 0, 1 - data.outcome, data.outcome)))
    (same, changed, _), (was, other, _) = after.learned[0], before.learned[0]
    np.testing.assert_array_equal(same.policies, was.policies)
    np.testing.assert_array_equal(same.values, was.values)
    assert np.abs(changed.policies - other.policies).max() > 0.02


@pytest.mark.slow
@pytest.mark.parametrize(
    ("form", "utility"),
    [({}, True), ({"rivals": 2, "rounds": 2, "decisiveness": 2.0}, True), ({"rounds": 2}, False)],
)
def test_a_game_values_the_election_between_nominees(form, utility, monkeypatch):
    if not utility:  # then every meeting is put to the program
        trials = SimpleNamespace(link=None, exhaustive=False)
        monkeypatch.setattr(Fitted, "structure", Structure(False, False, None, 3.0, trials))
    data, field = known.study(), {"b": {"0": 0.6, "1": 0.3, "2": 0.1}}
    game = bp.Game(
        bp.Player("first", allow={"a": ["1"]}, primary=bp.Primary({"x": 1}, field=field, **form)),
        bp.Player("second", primary=bp.Primary({"y": 1}, **form)),
        voters="group",
        shares={"x": 1, "y": 1},
    )
    design, found = data.design, folds_of(data, MODEL, game)
    references = [space_of(design).reference({"a": ["1"]}), space_of(design).reference(None)]
    fields = [known.joint(design, space_of(design).distribution(field, references[0])), np.full(6, 1 / 6)]
    rules = {name: form.get(name, 1) for name in ("rivals", "rounds")}

    def nominees(policies):
        return [
            known.nominees(known.joint(design, policy), field, form.get("decisiveness", 1) * utility, **rules)
            for policy, field, utility in zip(policies, fields, known.UTILITY, strict=True)
        ]

    def share(policies):
        first, second = nominees(policies)
        return first @ known.WINS.mean(axis=0) @ second

    fold, shown = found.learned[0][0], found.sample.profiles @ np.array([3, 1])
    for side, own, expected in zip(fold.sides, (shown, shown[:, ::-1]), nominees(fold.policies), strict=True):
        weights = [side.ratios[0][own == profile].mean() / 6 for profile in range(6)]
        np.testing.assert_allclose(weights, expected, atol=0.02)
    value = np.mean([share(fold.policies) for fold in found.learned[0]])
    table = bp.cross_fit(data, MODEL, PENALTY, game=game, folds=3)
    assert_covers(table, value, value - share(references))


def held_out(design, levels, outcomes, policies, fold, contrast=GAIN):
    """The estimators for given policies, with a model that predicts a coin."""
    reference, size = space_of(design).cell_probabilities, len(fold)
    sample = Sample(design, levels, outcomes, np.full(size, 1 / size), np.arange(size), fold, outcomes - 0.5)
    opponent = Side.unchanging(np.ones(outcomes.shape), 1.0)
    learned = []
    for policy in policies:
        parts = np.stack([policy, reference])
        own = Side.of(design, parts, levels)
        learned.append(Learned(1.0, parts[:1], np.full((2, 2), 0.5), (own, opponent)))
    return HeldOut(sample, learned, contrast)


@pytest.mark.slow
@pytest.mark.parametrize("signal", [0.0, 0.15])
def test_standard_errors_match_the_spread_with_and_without_noise_in_the_policy(signal):
    design, rng = bp.Design({f"x{i}": range(2) for i in range(8)}), np.random.default_rng(0)
    fold, misses, errors = np.arange(1000) % 5, [], []
    for _ in range(300):
        levels = space_of(design).sample(rng, (1000, 2))
        difference = levels[:, 0] - levels[:, 1]
        won = (rng.random(1000) < 0.5 + signal * difference[:, :2].sum(axis=1)) * 1.0
        slopes = [(won - 0.5)[fold != k] @ difference[fold != k] / 400 for k in range(5)]
        policies = [np.column_stack([0.5 - slope, 0.5 + slope]).ravel() for slope in slopes]
        gain = held_out(design, levels, np.column_stack([won, 1 - won]), policies, fold).doubly_robust()
        misses.append(gain.value - signal * np.mean(slopes, axis=0)[:2].sum())
        errors.append(gain.se)
    assert np.sqrt(np.mean(np.square(errors))) / np.std(misses) == pytest.approx(1, abs=0.12)
    assert np.mean(np.abs(misses) < 1.96 * np.array(errors)) >= 0.92


def test_profiles_that_were_never_shown_leave_the_value_uncertain():
    design, rng = bp.Design({f"x{i}": range(2) for i in range(20)}), np.random.default_rng(0)
    won, pure = rng.integers(2, size=500) * 1.0, np.tile([1.0, 0.0], 20)
    levels, outcomes = space_of(design).sample(rng, (500, 2)), np.column_stack([won, 1 - won])
    held = held_out(design, levels, outcomes, [pure] * 2, np.arange(500) % 2, VALUE)
    assert held.doubly_robust().se == pytest.approx(np.sqrt(2**20 * 0.25 / 1000))
    assert held.effective_tasks() == 0
    assert np.isnan(held.snips().value)


@given(st.integers(0, 10**6))
def test_weights_have_mean_one_and_the_reference_gains_nothing(seed):
    rng, design = np.random.default_rng(seed), RESTRICTED
    policy, every = rng.dirichlet(np.ones(5)), space_of(design).blocks[0].cells
    assert density_ratio(design, policy, every) @ space_of(design).cell_probabilities == pytest.approx(1)
    won = rng.integers(2, size=40) * 1.0
    levels, outcomes = space_of(design).sample(rng, (40, 2)), np.column_stack([won, 1 - won])
    held = held_out(design, levels, outcomes, [space_of(design).cell_probabilities] * 2, np.arange(40) % 2)
    np.testing.assert_allclose([held.doubly_robust(), held.ips()], 0, atol=1e-12)


def test_a_small_effective_sample_is_reported():
    with pytest.warns(bp.AnalysisWarning, match="effective sample size is only"):
        table = bp.cross_fit(known.study(100), MODEL, bp.KL(0.001), opponent={"a": "0", "b": "0"}, folds=3)
    assert 5 < table.loc["ips", "ess"] < 60


def test_profiles_that_are_not_drawn_independently_are_reported():
    data = known.study(300)
    data = data.take(data.tasks.levels[:, 0, 1] != data.tasks.levels[:, 1, 1])
    with pytest.warns(bp.AnalysisWarning, match="level of 'b' far more or less often"):
        table = bp.cross_fit(data, MODEL, PENALTY, folds=3)
    assert list(table.dropna(how="all").index) == ["doubly_robust", "model"]


GAME = bp.Game(bp.Player("first"), bp.Player("second"))


@pytest.mark.parametrize(
    ("form", "options", "message"),
    [
        ({}, {"folds": 1}, "at least 2"),
        ({}, {"folds": 51}, "only 50"),
        ({}, {"game": GAME, "allow": {"a": ["0"]}}, "Leave out 'allow'"),
        ({"alternatives": 3}, {"game": GAME}, "between two profiles"),
        ({}, {"fitting": {"draw": 10}}, "Did you mean 'draws'"),
        ({}, {"among": {"group": "x"}}, "ignores 'group'"),
        (
            {"design": bp.Design(known.LEVELS, {"b": {"0": 0.5, "1": 0.5}})},
            {"opponent": {"b": "2"}},
            "never shows",
        ),
    ],
)
def test_bad_input(form, options, message):
    with pytest.raises(bp.InputError, match=message):
        bp.cross_fit(known.study(50, **form), **options)
