"""Programs that observe more than the outcome, against closed forms and quadrature. All is simulated."""

import warnings
from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit, logsumexp, softmax

import bayespolicy as bp
from bayespolicy._compile import jit
from bayespolicy.programs.conditioning import conditioned
from bayespolicy.programs.contract import inspect_program
from bayespolicy.programs.density import Density
from bayespolicy.programs.quasirandom import normal_points
from tests.programs.small import certain, choose, lead, share_of_a, study

slow = pytest.mark.slow


def with_columns(data, responses=None, **covariates):
    """`covariates` have a value for each respondent."""
    by_task = {name: values[data.tasks.respondent] for name, values in covariates.items()}
    tasks = replace(data.tasks, covariates=by_task, categories={}, responses=responses or {})
    return replace(data, tasks=tasks)


RNG = np.random.default_rng(0)
PLACED = np.where(np.arange(40) % 8, RNG.normal(1, 0.5, 40), np.nan)
AGREES = 1.0 * (np.arange(40) % 4 > 0)
RATINGS = np.where(RNG.random((160, 2)) < 0.2, np.nan, RNG.integers(3, size=(160, 2)))
DATA = with_columns(study(), {"rating": RATINGS}, placed=PLACED, agrees=AGREES)
GRID = np.linspace(-15, 15, 6001)


def tastes(prior, measure, column):
    def model(tasks, outcome=None):
        mu = numpyro.sample("mu", dist.Normal(0, 2))
        with numpyro.plate("respondent", tasks.n_respondents):
            ideal = numpyro.sample("ideal", prior)
            numpyro.sample("item", measure(ideal), obs=tasks.respondent_covariates[column])
        choose(mu * ideal[tasks.respondent] * lead(tasks), outcome)

    return model


MEASURES = {
    "normal": (
        tastes(dist.Normal(0, 3), lambda ideal: dist.Normal(ideal, 0.2), "placed"),
        stats.norm.logpdf(GRID, 0, 3) + np.nan_to_num(stats.norm.logpdf(PLACED[:, None], GRID, 0.2)),
    ),
    "yes or no": (
        tastes(dist.Normal(0, 3), lambda ideal: dist.Bernoulli(logits=ideal), "agrees"),
        stats.norm.logpdf(GRID, 0, 3) + stats.bernoulli.logpmf(AGREES[:, None], expit(GRID)),
    ),
    "gamma, with heavy tails": (
        tastes(dist.Gamma(2.0, 1.0), lambda ideal: dist.StudentT(4, ideal, 0.3), "placed"),
        stats.gamma.logpdf(GRID, 2) + np.nan_to_num(stats.t.logpdf(PLACED[:, None], 4, GRID, 0.3)),
    ),
}


@pytest.mark.parametrize("kind", ["normal", *(pytest.param(k, marks=slow) for k in list(MEASURES)[1:])])
def test_a_new_respondent_is_drawn_given_what_was_measured(kind):
    model, log_joint = MEASURES[kind]
    fit = certain(model, DATA, mu=1.5)
    wins = softmax(log_joint, axis=1) @ expit(1.5 * GRID)
    right = 0.5 + (wins[DATA.tasks.respondent] - 0.5) * lead(DATA.tasks)
    np.testing.assert_allclose(fit.predict(DATA), right, atol=2e-3)
    if kind == "yes or no":
        assert share_of_a(fit) == pytest.approx(wins.mean(), abs=0.01)
        simulated = bp.simulate(fit, respondents=4000, tasks=1)
        agreeing = (lead(simulated.tasks) == 1) & (simulated.tasks.covariates["agrees"] == 1)
        assert simulated.outcome[agreeing].mean() == pytest.approx(wins[1], abs=0.04)


@pytest.mark.slow
def test_two_correlated_variables_have_the_moments_of_quadrature():
    def log_density(_, x):
        prior = -(x[0] ** 2 - 1.2 * x[0] * x[1] + x[1] ** 2) / 2
        return prior + jax.nn.log_sigmoid(2 * x[0]) + jax.nn.log_sigmoid(-x[1])

    grid = np.stack(np.meshgrid(*[np.linspace(-8, 8, 161)] * 2)).reshape(2, -1)
    with jax.enable_x64():
        heights = np.asarray(jit(log_density)(None, grid))
        normal = normal_points(2048, 2, np.random.default_rng(0))
        points, logs = jax.device_get(jit(jax.vmap(partial(conditioned, log_density, None)))(normal))
    np.testing.assert_allclose(np.mean(points, axis=0), grid @ softmax(heights), atol=0.03)
    np.testing.assert_allclose(np.cov(points.T), np.cov(grid, aweights=softmax(heights)), atol=0.04)
    assert np.mean(logs) == pytest.approx(logsumexp(heights) + 2 * np.log(0.1), abs=0.01)


@slow
def test_a_measure_shifts_the_chances_of_latent_classes():
    def model(tasks, outcome=None):
        mu = numpyro.sample("mu", dist.Normal())
        with numpyro.plate("respondent", tasks.n_respondents):
            keen = numpyro.sample("keen", dist.Bernoulli(0.3))
            ideal = numpyro.sample("ideal", dist.Normal(2 * keen, 1 - keen / 2))
            numpyro.sample("item", dist.Normal(ideal, 0.2), obs=tasks.respondent_covariates["placed"])
        choose(mu * ideal[tasks.respondent] * lead(tasks), outcome)

    priors = np.array([0.7 * stats.norm.pdf(GRID, 0, 1), 0.3 * stats.norm.pdf(GRID, 2, 0.5)])
    joint = priors * np.nan_to_num(stats.norm.pdf(PLACED[:, None, None], GRID, 0.2), nan=1)
    joint /= joint.sum(axis=(1, 2), keepdims=True)
    fit = certain(model, DATA, mu=1.0)
    np.testing.assert_allclose(fit.membership("covariates"), joint.sum(axis=2), atol=1e-3)
    assert share_of_a(fit) == pytest.approx(np.mean(joint.sum(axis=1) @ expit(GRID)), abs=0.01)


def rated(observe):
    def model(tasks, outcome=None):
        mu = numpyro.sample("mu", dist.Normal(0, 2))
        observe(tasks, mu * tasks.onehot[..., 0], tasks.responses["rating"])
        choose(mu * lead(tasks), outcome)

    return model


def normal(tasks, mean, rating):
    numpyro.sample("rating", dist.Normal(mean, 1), obs=rating)


def as_event(tasks, mean, rating):
    with numpyro.plate("task", tasks.size):
        numpyro.sample("rating", dist.Normal(mean, 1).to_event(1), obs=rating)


def transposed(tasks, mean, rating):
    numpyro.sample("rating", dist.Normal(mean.T, 1).to_event(2), obs=rating.T)


def ordered(tasks, mean, rating):
    numpyro.sample("rating", dist.OrderedLogistic(mean, jnp.array([0.0, 1.0])), obs=rating)


@pytest.mark.parametrize("observe", [normal, as_event, transposed, ordered])
def test_weights_fall_on_every_answer_and_empty_ones_are_left_out(observe):
    weights = np.repeat(np.linspace(0.2, 1.8, 40), 4)
    data = replace(DATA, weights=weights)
    mean = 0.7 * data.tasks.onehot[..., 0]
    ratings = stats.norm.logpdf(RATINGS, mean)
    if observe is ordered:
        cuts = np.array([-np.inf, 0, 1, np.inf])[np.add.outer([0, 1], np.nan_to_num(RATINGS).astype(int))]
        ratings = np.log(np.diff(expit(cuts - mean), axis=0)[0]) + 0 * RATINGS
    answers = stats.bernoulli.logpmf(data.outcome, expit(0.7 * lead(data.tasks))) + np.nansum(ratings, axis=1)
    with jax.enable_x64():
        density = Density(inspect_program(rated(observe), data, predicts=False), data)
        found, _ = density.value_and_gradient(np.array([0.7]))
    assert found == pytest.approx(weights @ answers + stats.norm.logpdf(0.7, 0, 2))


@pytest.mark.arviz
def test_answers_that_are_observed_as_one_event_are_no_part_of_the_prior():
    fit = bp.fit(DATA, rated(transposed), prior_only=True, draws=8)
    assert list(fit.to_arviz(log_prior=True).log_prior.data_vars) == ["mu"]


def test_responses_are_simulated_with_the_choices():
    data = bp.simulate(DATA.design, rated(normal), {"mu": 2.0}, respondents=500, tasks=2)
    errors = data.tasks.responses["rating"] - 2 * data.tasks.onehot[..., 0]
    assert (errors.mean(), errors.std()) == pytest.approx((0, 1), abs=0.07)


def peeking(tasks, outcome=None):
    choose(numpyro.sample("mu", dist.Normal()) * jnp.nan_to_num(tasks.responses["rating"][:, 0]), outcome)


def only_with_outcome(tasks, outcome=None):
    rated(normal if outcome is not None else lambda *_: None)(tasks, outcome)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (peeking, "'outcome' depends on the response 'rating', which a program may only observe"),
        (rated(lambda _, mean, r: numpyro.factor("sum", -jnp.nansum((mean - r) ** 2))), "do not sum"),
        (rated(lambda tasks, mean, r: normal(tasks, mean.ravel(), r.ravel())), "whose answer each entry"),
        (rated(lambda tasks, mean, r: ordered(tasks, mean, r.astype(int))), "empty cells of 'rating' into"),
        (rated(lambda tasks, mean, r: normal(tasks, mean, 1.0 * (r > 1))), "empty cells of 'rating' into"),
        (rated(lambda _, mean, r: numpyro.factor("high", mean - (r > 1) - 1)), "empty cells of 'rating'"),
        pytest.param(only_with_outcome, "only when it is given `outcome`", marks=slow),
    ],
)
def test_answers_that_would_be_misread_are_refused(model, message):
    with pytest.raises(bp.InputError, match=message):
        bp.check_model(model, DATA)


@slow
def test_answers_may_be_centred_on_the_mean_of_those_that_were_given():
    model = rated(lambda tasks, mean, r: normal(tasks, mean, r - jnp.nanmean(r)))
    assert inspect_program(model, DATA, predicts=False).observed[0].name == "rating"


def with_item(value):
    def model(tasks, outcome=None):
        mu = numpyro.sample("mu", dist.Normal(0, 2))
        numpyro.sample("item", dist.Bernoulli(logits=mu), obs=value(tasks))
        choose(mu * lead(tasks), outcome)

    return model


def test_a_text_item_with_empty_cells_is_refused_unless_they_are_left_out():
    data = with_columns(study(), said=np.arange(40) % 3)
    data = replace(data, tasks=replace(data.tasks, categories={"said": ("no", "yes", "(missing)")}))

    def said(tasks):
        return tasks.respondent_covariates["said"]

    for value in (said, lambda tasks: 1.0 * (said(tasks) == 1)):
        with pytest.raises(bp.InputError, match="'item' turns the empty cells of 'said' into answers"):
            inspect_program(with_item(value), data, predicts=False)
    for value in (lambda t: jnp.where(said(t) == 2, jnp.nan, said(t)), lambda t: 1.0 * (said(t) == 2)):
        assert inspect_program(with_item(value), data, predicts=False).observed[0].name == "item"


def test_a_covariate_is_not_observed_once_for_each_place_of_a_ranking():
    rows = study().to_frame().drop(columns="outcome")
    rows = pd.concat([rows, rows[::2].assign(profile=9, size="L")])
    rows = rows.assign(rank=rows.groupby(["respondent", "task"]).cumcount() + 1)
    roles = {"outcome": "rank", "respondent": "respondent", "task": "task", "coding": "rank"}
    with warnings.catch_warnings(action="ignore"):
        data = bp.read(rows, factors=["brand", "size"], covariates=["old"], **roles)

    def model(tasks, outcome=None):
        mu = numpyro.sample("mu", dist.Normal(0, 2))
        numpyro.sample("item", dist.Bernoulli(logits=mu), obs=tasks.covariates["old"])
        bp.models.observe(tasks, mu * tasks.onehot[..., 0], outcome)

    with pytest.raises(bp.InputError, match=r"'item' .* each place of a ranking .* `responses`"):
        bp.check_model(model, data)


def by_class(chance=0.3, second=1.0, loading=1.0):
    def model(tasks, outcome=None):
        mu = numpyro.sample("mu", dist.Normal())
        with numpyro.plate("respondent", tasks.n_respondents):
            keen = numpyro.sample("keen", dist.Bernoulli(chance))
            numpyro.sample("item", dist.Normal(loading * keen, 1), obs=tasks.respondent_covariates["placed"])
        choose(mu * jnp.where(keen, second, 0.5)[tasks.respondent] * lead(tasks), outcome)

    return model


@slow
def test_a_saved_fit_refuses_a_program_whose_classes_or_measures_have_changed(tmp_path):
    certain(by_class(), DATA, mu=1.0).save(tmp_path / "fit.nc")
    assert bp.load(tmp_path / "fit.nc", by_class()).method == "from_draws"
    for change in ({"chance": 0.7}, {"second": -1.0}, {"loading": -1.0}):
        with pytest.raises(bp.InputError, match="does not predict as"):
            bp.load(tmp_path / "fit.nc", by_class(**change))


@pytest.mark.slow
def test_the_log_likelihood_is_that_of_the_outcomes_given_the_measures():
    model, log_joint = MEASURES["yes or no"]
    signed = (lead(DATA.tasks) * (2 * DATA.outcome - 1)).reshape(40, 4, 1)
    outcomes = np.log(expit(signed * GRID)).sum(axis=1)
    ideal = [RNG.choice(GRID, 400, p=chances) for chances in softmax(log_joint + outcomes, axis=1)]
    draws = {"mu": np.ones((1, 400)), "ideal": np.transpose(ideal)[None]}
    found = bp.Fit.from_draws(model, DATA, draws, robust=False).to_arviz(log_likelihood="respondent")
    right = logsumexp(log_joint + outcomes, axis=1) - logsumexp(log_joint, axis=1)
    np.testing.assert_allclose(found.log_likelihood["outcome"][0, 0], right, atol=0.1)


def choices_and_ratings(tasks, outcome=None):
    utility = bp.models.part_worths(tasks)
    noise = numpyro.sample("noise", dist.HalfNormal(2))
    level = numpyro.sample("mean", dist.Normal(0, 5))
    numpyro.sample("rating", dist.Normal(level + utility, noise), obs=tasks.responses["rating"])
    bp.models.observe(tasks, utility, outcome)


@slow
@pytest.mark.parametrize("method", ["auto", "laplace"])
def test_a_weighted_model_of_choices_and_ratings_is_the_weighted_regression(method):
    """A fifth of the sample stands for four fifths of the people, and has the opposite taste."""
    rng = np.random.default_rng(0)
    rows = np.arange(400 * 4 * 2)
    table = pd.DataFrame({"id": rows // 8, "task": rows // 2, "brand": rng.choice(["A", "B"], len(rows))})
    rare = table["id"] % 5 == 0
    utility = np.where(rare, 1, -1) * (table["brand"] == "A")
    noisy = utility + rng.gumbel(size=len(rows))
    table["chosen"] = noisy == noisy.groupby(table["task"]).transform("max")
    table["rating"] = 4 + utility + rng.normal(0, 0.5, len(rows))
    table["weight"] = np.where(rare, 16, 1)
    roles = {"outcome": "chosen", "respondent": "id", "task": "task", "weights": "weight"}
    data = bp.read(table, **roles, responses=["rating"])

    def debiased(model):
        result = bp.optimize(bp.fit(data, model, method=method), bp.KL(0.01))
        return result.summary("value").loc["recommended"], result.summary("debiased").loc["value"]

    plain, both = debiased(choices_and_ratings)
    assert both["estimate"] == pytest.approx(0.25 + expit(0.6) / 2, abs=2.5 * both["se"])
    assert plain["estimate"] == pytest.approx(both["estimate"], abs=0.2 * both["se"])
    assert plain["delta_se"] == pytest.approx(both["se"], rel=0.15)
    assert both["se"] < 0.7 * debiased(bp.models.Logit("none"))[1]["se"]


@slow
def test_a_rating_that_repeats_the_choice_counts_once():
    data = study(600, 1)
    data = with_columns(data, {"rating": np.column_stack([data.outcome, 1 - data.outcome]) * 1.0})

    def again(tasks, mean, rating):
        numpyro.sample("rating", dist.Bernoulli(logits=mean - mean[:, ::-1]), obs=rating)

    fit = bp.fit(data, rated(again))
    chance = expit(fit.draws["mu"].mean())
    information = np.sum(lead(data.tasks) ** 2) * chance * (1 - chance)
    assert fit.draws["mu"].std() == pytest.approx(information**-0.5, rel=0.08)


@slow
@pytest.mark.parametrize("centred", [True, False])
def test_the_default_method_samples_a_measured_ideal_point_by_hmc(centred):
    def model(tasks, outcome=None):
        slope = numpyro.sample("slope", dist.Normal(0, 2))
        mean = numpyro.sample("mean", dist.Normal(0, 2))
        with numpyro.plate("respondent", tasks.n_respondents):
            own = numpyro.sample("own", dist.Normal(mean, 0.5) if centred else dist.Normal())
            ideal = own if centred else mean + 0.5 * own
            numpyro.sample("item", dist.Normal(ideal, 0.2), obs=tasks.respondent_covariates["placed"])
        choose(slope * ideal[tasks.respondent] * lead(tasks), outcome)

    people = pd.DataFrame({"placed": np.random.default_rng(0).normal(1, np.hypot(0.5, 0.2), 150)})
    truth = {"slope": 1.5, "mean": 1.0}
    fit = bp.fit(bp.simulate(DATA.design, model, truth, respondents=150, tasks=6, covariates=people), model)
    assert fit.method == "hmc"
    assert "NUTS" not in fit.method_reason
    table = fit.summary().droplevel("term").loc[list(truth)]
    assert (np.abs(table["estimate"] - list(truth.values())) < 3 * table["posterior_sd"]).all()


@slow
def test_each_fold_learns_from_its_own_ratings():
    data = bp.simulate(DATA.design, rated(normal), {"mu": 1.0}, respondents=200, tasks=4)
    both, choices = (
        bp.cross_fit(data, model, bp.KL(0.05), folds=2, fitting={"method": "laplace"})
        for model in (rated(normal), bp.models.Logit("none"))
    )
    gap = expit(1) - 0.5
    value = 0.5 + (expit(gap / 0.05) - 0.5) * gap
    for row in ("model", "doubly_robust"):
        assert both.loc[row, "estimate"] == pytest.approx(value, abs=3 * both.loc[row, "se"])
    assert both.loc["model", "se"] < 0.5 * choices.loc["model", "se"]
