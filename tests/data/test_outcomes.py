"""A kind of outcome is one class. Two new ones, against their likelihoods written out in NumPy."""

import itertools
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.infer.util import log_density
from scipy import optimize, stats
from scipy.special import log_softmax, logsumexp, softmax
from statsmodels.tools.numdiff import approx_fprime, approx_hess

import bayespolicy as bp
from bayespolicy.data.choices import LogitChoice
from bayespolicy.data.outcomes import Composite
from bayespolicy.models import Hierarchical, Logit, Mixture, Transformer
from tests.inference.studies import additive, contrasts, quiet_fit, slow, study, vector


class FirstAndLast(Composite):
    """1 for the profile that is liked most, and −1 for the one that is liked least of the others."""

    name = "first and last"

    def choices(self, answers):
        return [LogitChoice(answers == 1), LogitChoice(answers == -1, among=answers != 1, sign=-1)]

    def simulated(self, plain, site, key):
        first = jax.nn.one_hot(plain, self.alternatives)
        last = jax.random.categorical(key, jnp.where((first == 0) & (site.probs > 0), -site.logits, -jnp.inf))
        return first - jax.nn.one_hot(last, self.alternatives)


class Split(Composite):
    """One choice, which is divided among the profiles."""

    name = "split"

    def choices(self, answers):
        return [LogitChoice(answers)]


def by_hand(utility, data):
    """``[task]`` log likelihoods."""
    answers, available = data.outcome, data.tasks.available
    firsts = log_softmax(np.where(available, utility, -np.inf), axis=1)
    if answers.min() >= 0:
        return np.sum(answers * np.where(available, firsts, 0), axis=1)
    lasts = log_softmax(np.where(available & (answers < 1), -utility, -np.inf), axis=1)
    return firsts[answers == 1] + lasts[answers == -1]


def answered(kind, respondents=30):
    """A simulated study of four alternatives, the last of which is missing from every third task."""
    data = study(respondents=respondents, tasks=2, alternatives=4)
    available = (np.arange(data.n_tasks)[:, None] % 3 > 0) | (np.arange(4) < 3)
    liking = np.where(
        available, additive(data.tasks) + np.random.default_rng(2).gumbel(size=available.shape), np.nan
    )
    answers = np.eye(4)[np.nanargmax(liking, axis=1)] - np.eye(4)[np.nanargmin(liking, axis=1)]
    if kind is Split:
        answers = softmax(np.nan_to_num(liking, nan=-np.inf), axis=1)
    return replace(
        data, tasks=replace(data.tasks, _declared_kind=kind(4), _available=available), outcome=answers
    )


def own_program(tasks, outcome=None):
    """`Logit("none")` by a user who knows only of first choices."""
    utility = contrasts(tasks) @ vector("main_raw", tasks, sd=2.5)
    numpyro.sample("outcome", dist.Categorical(probs=jax.nn.softmax(utility)), obs=outcome)


@pytest.fixture(scope="module")
def fit():
    return quiet_fit(answered(FirstAndLast), Logit("none"), covariance="model", draws=40)


@pytest.mark.parametrize(
    ("kind", "model"),
    [(FirstAndLast, Logit("none")), (Split, Logit("none")), (FirstAndLast, own_program)],
    ids=["built in", "split", "own program"],
)
def test_the_laplace_fit_is_the_mode_and_curvature_of_the_likelihood(kind, model):
    data = answered(kind)
    features = contrasts(data.tasks)

    def loss(beta):
        return beta @ beta / 2.5**2 / 2 - by_hand(features @ beta, data).sum()

    fitted = quiet_fit(data, model, method="laplace", covariance="model", robust=False, draws=8)
    shown = fitted.summary()
    # A built-in model shows its levels' effects, and a program its coefficients.
    to_shown = (
        np.eye(5) if model is own_program else np.linalg.lstsq(data.tasks.onehot[:, 0], features[:, 0])[0]
    )
    mode = optimize.minimize(loss, np.linalg.lstsq(to_shown, shown.estimate)[0] + 0.01).x
    covariance = to_shown @ np.linalg.inv(approx_hess(mode, loss)) @ to_shown.T
    np.testing.assert_allclose(shown.estimate, to_shown @ mode, atol=1e-5)
    np.testing.assert_allclose(shown.delta_se, np.sqrt(np.diag(covariance)), rtol=1e-4)


def test_clustered_errors_come_from_each_respondents_whole_answers():
    data = answered(FirstAndLast, respondents=300)
    features = contrasts(data.tasks)
    to_levels = np.linalg.lstsq(data.tasks.onehot[:, 0], features[:, 0])[0]
    plain, clustered = (
        quiet_fit(data, Logit("none"), covariance=c, draws=8).summary() for c in ("model", "cluster")
    )
    mode = np.linalg.lstsq(to_levels, plain.estimate)[0]
    scores = approx_fprime(mode, lambda beta: by_hand(features @ beta, data).reshape(-1, 2).sum(axis=1))
    bread = to_levels @ np.linalg.inv(approx_hess(mode, lambda beta: -by_hand(features @ beta, data).sum()))
    # The correction for leverage is of the order of 5 coefficients in 300 respondents.
    np.testing.assert_allclose(clustered.delta_se, np.linalg.norm(scores @ bread.T, axis=0), rtol=0.01)


def test_predictions_are_first_choices_and_the_log_loss_is_of_whole_answers(fit):
    data = fit.data
    utility = np.einsum("taf,df->dta", contrasts(data.tasks), fit.draws["main_raw"].reshape(40, -1))
    shares = softmax(np.where(data.tasks.available, utility, -np.inf), axis=-1)
    np.testing.assert_allclose(fit.predict(data), shares.mean(axis=0), atol=1e-10)
    densities = logsumexp([by_hand(own, data) for own in utility], axis=0) - np.log(40)
    assert fit.log_loss(data) == pytest.approx(-densities.mean(), abs=1e-10)


def test_simulated_answers_follow_the_likelihood(fit):
    profiles = bp.Design(fit.data.design.levels, {"b": {"1": 1}, "c": {"p": 1}})
    beta = np.array([1.0, 0, 0, 0, 0])
    with pytest.warns(bp.AnalysisWarning, match="Every simulated task has 4 alternatives"):
        data = bp.simulate(profiles, fit, {"main_raw": beta}, respondents=4000, alternatives=4)
    alike = data.take((data.tasks.levels[..., 0] == [0, 0, 1, 1]).all(axis=1))
    possible = np.array([np.eye(4)[i] - np.eye(4)[j] for i, j in itertools.permutations(range(4), 2)])
    each = replace(alike.take(np.arange(12)), outcome=possible)
    chances = np.exp(by_hand(contrasts(each.tasks) @ beta, each))
    counts = (alike.outcome[:, None] == possible).all(axis=-1).sum(axis=0)
    assert stats.chisquare(counts, chances * alike.n_tasks).pvalue > 0.01


def test_predictive_answers_keep_to_what_was_offered(fit):
    answers = fit.predictive()
    assert (np.sort(answers) == [-1, 0, 0, 1]).all()
    assert not answers[..., ~fit.data.tasks.available].any()


@pytest.mark.arviz
def test_it_is_saved_and_exported(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    assert bp.load(tmp_path / "fit.nc").log_loss(fit.data) == fit.log_loss(fit.data)
    exported = fit.to_arviz(progress=False)
    assert exported["observed_data"]["outcome"].dims == ("task", "alternative")


def test_the_table_keeps_the_answers_and_effects_are_of_first_choices():
    data = answered(FirstAndLast)
    table = data.to_frame()
    np.testing.assert_array_equal(table["outcome"], data.outcome[data.tasks.available])
    firsts = replace(
        data, tasks=replace(data.tasks, _declared_kind=None), outcome=data.outcome.argmax(axis=1)
    )
    np.testing.assert_allclose(bp.marginal_means(data).estimate, bp.marginal_means(firsts).estimate)


@pytest.mark.parametrize(
    "model",
    [slow(Hierarchical()), Mixture(2), slow(Transformer(4, 1))],
    ids=repr,
)
def test_under_numpyros_own_samplers_a_built_in_model_has_the_likelihood(model):
    data = answered(FirstAndLast, respondents=3)

    @jax.jit
    def traced(outcome):
        sites = numpyro.handlers.trace(numpyro.handlers.seed(model, 0)).get_trace(data.tasks)
        params = {name: site["value"] for name, site in sites.items() if site["type"] == "sample"}
        if isinstance(model, Mixture):  # the clusters are made alike
            params["main_raw"] = params["main_raw"][:, [0, 0]]
        del params["outcome"]
        utility = log_density(model, (data.tasks,), {}, params | {"outcome": np.zeros(6, int)})[1]["utility"]
        totals = [log_density(model, (data.tasks, answers), {}, params)[0] for answers in (outcome, -outcome)]
        return utility["value"], totals[0] - totals[1]

    with jax.enable_x64():
        utility, gap = map(np.asarray, traced(data.outcome))
    expected = by_hand(utility, data) - by_hand(utility, replace(data, outcome=-data.outcome))
    assert gap == pytest.approx(expected.sum(), abs=1e-8)


@pytest.mark.slow
def test_the_value_is_that_of_first_choices(fit):
    data = fit.data
    firsts = replace(
        data, tasks=replace(data.tasks, _declared_kind=None), outcome=data.outcome.argmax(axis=1)
    )
    ours, theirs = (bp.Fit.from_draws(Logit("none"), each, fit.draws) for each in (data, firsts))
    values = [bp.optimize(each, bp.KL(0.1), progress=False).summary("value") for each in (ours, theirs)]
    np.testing.assert_allclose(values[0].posterior_mean, values[1].posterior_mean)
