import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import softmax

import bayespolicy as bp
from bayespolicy.data.conjoint import profile_outcomes
from bayespolicy.data.design import space_of
from bayespolicy.validation.covariates import JointCovariates
from tests import support
from tests.validation import known


@pytest.mark.parametrize(("alternatives", "none"), [(2, False), (2, True), (4, True)])
def test_choices_follow_the_model(alternatives, none):
    data = known.study(alternatives=alternatives, none=none)
    tasks = data.tasks
    chance = softmax((tasks.onehot * known.MAIN[tasks.covariates["group"], None]).sum(axis=-1), axis=1)
    assert tasks.is_none.sum(axis=0).tolist() == [0] * (alternatives - 1) + [none * data.n_tasks]
    for part in (chance < np.median(chance), chance > np.median(chance)):
        assert profile_outcomes(data)[part].mean() == pytest.approx(chance[part].mean(), abs=0.012)


def test_ratings_follow_the_model_and_read_back():
    data = known.study(alternatives=1)
    mean = 3 + (data.tasks.onehot[:, 0] * known.MAIN[data.tasks.covariates["group"]]).sum(axis=-1)
    assert np.sqrt(np.mean((data.outcome - mean) ** 2)) == pytest.approx(0.5, abs=0.01)
    again = bp.read(
        data.to_frame(), outcome="outcome", respondent="respondent", task="task", design=data.design
    )
    np.testing.assert_array_equal(again.outcome, data.outcome)
    assert "Simulated" in repr(data)


def test_profiles_follow_a_restricted_design():
    design = bp.Design(known.LEVELS, {"a": {"0": 0.7, "1": 0.3}}, forbid=[{"a": ["1"], "b": ["2"]}])
    cells = space_of(design).cells_of(known.study(design=design).tasks.levels).ravel()
    np.testing.assert_allclose(
        np.bincount(cells) / len(cells), space_of(design).cell_probabilities, atol=0.01
    )


def test_each_respondent_keeps_their_own_latent_variables():
    def model(tasks, outcome=None):
        sd = numpyro.sample("sd", dist.HalfNormal(1))
        with numpyro.plate("respondent", tasks.n_respondents):
            own = numpyro.sample("own", dist.Normal(0, sd)) + 100 * numpyro.sample(
                "kind", dist.Bernoulli(0.3)
            )
        numpyro.sample("outcome", dist.Normal(own[tasks.respondent], 0.01), obs=outcome)

    data = bp.simulate(known.DESIGN, model, {"sd": 2.0}, respondents=4000, tasks=5, alternatives=1)
    ratings = data.outcome.reshape(4000, 5)
    assert np.ptp(ratings, axis=1).max() < 0.1
    assert np.mean(ratings > 50) == pytest.approx(0.3, abs=0.025)
    assert ratings[ratings < 50].std() == pytest.approx(2, abs=0.1)


def test_a_fit_is_recovered_from_its_simulation():
    model = bp.models.Logit("none", groups="group")
    fit = bp.fit(known.study(100), model, draws=100)
    data = bp.simulate(fit)
    assert (data.n_respondents, data.n_tasks, data.design) == (100, 500, fit.data.design)
    assert np.mean(data.tasks.covariates["group"]) == 0.4
    large = bp.simulate(fit, respondents=20_000, covariates={"group": {"y": 1, "x": 1}})
    assert large.tasks.categories == fit.data.tasks.categories
    refit = bp.fit(large, model, draws=100)
    np.testing.assert_allclose(refit.predict(data), fit.predict(data), atol=0.03)
    other = bp.Design(known.LEVELS, {"a": {"0": 0.9, "1": 0.1}})
    assert bp.simulate(other, fit).tasks.levels[..., 0].mean() == pytest.approx(0.1, abs=0.03)


def test_a_fit_is_refused_a_design_under_which_its_interactions_are_other_ones():
    def ruling_out(a, b):
        return bp.Design({"a": list("012"), "b": list("012")}, forbid=[{"a": a, "b": b}])

    draws = {"main_raw": np.zeros((1, 2, 4)), "interaction_raw": np.ones((1, 2, 3))}
    fit = bp.Fit.from_draws(bp.models.Logit("full"), support.study(ruling_out("2", "2")), draws)
    with pytest.raises(bp.InputError, match="would mean something else"):
        bp.simulate(ruling_out("0", "0"), fit)


@pytest.mark.slow
@pytest.mark.parametrize(("fitted", "asked"), [(1, 2), (2, 1)])
def test_an_intercept_is_not_taken_for_the_utility_of_none(fitted, asked):
    def model(tasks, outcome=None):
        bp.models.observe(tasks, bp.models.part_worths(tasks), outcome)

    def form(alternatives):
        return {"alternatives": alternatives, "none": alternatives == 2}

    pilot = bp.simulate(known.DESIGN, model, {"part_worth_raw": np.zeros(4)}, respondents=20, **form(fitted))
    fit = bp.Fit.from_draws(model, pilot, {"part_worth_raw": np.ones((1, 2, 4))})
    with pytest.raises(bp.InputError, match="fitted study's kind of task"):
        bp.simulate(fit, **form(asked))


@pytest.mark.slow
def test_a_fits_numeric_covariate_stays_numeric():
    def model(tasks, outcome=None):
        mean = numpyro.sample("slope", dist.Normal()) * tasks.covariates["age"]
        numpyro.sample("outcome", dist.Normal(mean, 1e-3), obs=outcome)

    people = pd.DataFrame({"group": ["x", "y"], "age": [20, 70]})
    pilot = known.study(10, alternatives=1, covariates=people)
    fit = bp.Fit.from_draws(model, pilot, {"slope": np.ones((1, 2))})
    assert set(bp.simulate(fit, covariates={"age": {30: 1, 60: 1}}).outcome.round()) == {30, 60}
    with pytest.raises(bp.InputError, match="'age' is numeric"):
        bp.simulate(fit, covariates={"age": {"young": 1, "old": 1}})


def test_a_table_of_cells_counts_by_its_weights_as_a_population_does():
    cells = pd.DataFrame({"group": ["x", "y"], "weight": [9, 1]})
    tasks = known.study(100, covariates=cells).tasks
    assert list(tasks.covariates) == ["group"]
    assert np.bincount(tasks.respondent_covariates["group"]).tolist() == [90, 10]


def test_the_seed_decides_the_study_and_a_table_keeps_its_rows():
    people = pd.DataFrame({"group": ["x", "y", "y", "y"], "age": [20, 60, 70, 70]})
    one, same, other = (known.study(100, covariates=people, seed=seed) for seed in (1, 1, 2))
    pd.testing.assert_frame_equal(one.to_frame(), same.to_frame())
    assert (one.outcome != other.outcome).any()
    counts = one.to_frame().groupby(["group", "age"], observed=True)["respondent"].nunique()
    assert counts.to_dict() == {("x", 20): 25, ("y", 60): 25, ("y", 70): 50}


@given(st.lists(st.floats(0.01, 1), min_size=1, max_size=6), st.integers(1, 500))
def test_groups_get_their_shares_to_within_one_respondent(shares, count):
    shares = np.array(shares)
    drawn = JointCovariates({"g": np.arange(len(shares))}, shares).draw(count, np.random.default_rng(count))[
        "g"
    ]
    assert np.abs(np.bincount(drawn, minlength=len(shares)) - count * shares / shares.sum()).max() <= 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"parameters": None}, r"main \(2, 5\)"),
        ({"parameters": {"main": np.zeros(5)}}, r"of shape \(2, 5\)"),
        ({"parameters": {"mean": 0}}, "Did you mean 'main'"),
        ({"model": None}, "Give a Design and a model"),
        ({"covariates": None}, "not among the covariates"),
        ({"covariates": {"group": ["x"]}}, "label: share"),
        ({"covariates": pd.DataFrame({"group": ["x", None]})}, "missing values"),
        ({"alternatives": 1, "none": True}, "at least 2"),
        ({"respondents": 0}, "at least 1"),
    ],
)
def test_bad_input(options, message):
    usual = {"model": known.model, "parameters": {"main": known.MAIN}, "covariates": known.GROUPS}
    with pytest.raises(bp.InputError, match=message):
        bp.simulate(known.DESIGN, **{**usual, **options})


def test_a_program_of_pieces_gives_ratings_if_it_is_given_their_noise():
    def model(tasks, outcome=None):
        slope = numpyro.sample("slope", dist.Normal())
        bp.models.observe(tasks, slope * bp.models.factor_columns(tasks, "size", "L"), outcome)

    design = bp.Design({"size": ["S", "L"]})
    rated = bp.simulate(design, model, {"slope": 3.0, "noise": 1e-6}, alternatives=1)
    np.testing.assert_allclose(rated.outcome, 3 * rated.tasks.levels[:, 0, 0], atol=1e-4)
    assert set(bp.simulate(design, model, {"slope": 3.0}, alternatives=1).outcome) == {0, 1}
