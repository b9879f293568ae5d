import itertools
from dataclasses import replace

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpyro import handlers
from scipy.special import expit, log_expit, logsumexp, softmax

import bayespolicy as bp
from bayespolicy.inference.fit import fitted_of
from bayespolicy.inference.predictive.pointwise import log_likelihood
from bayespolicy.inference.predictive.relabel import relabelled
from bayespolicy.models import Logit, Mixture
from tests.inference.studies import (
    WORTH,
    assert_recovers,
    best_policy,
    contrasts,
    every_profile,
    observe,
    quiet_fit,
    shares_won,
    study,
    vector,
    weighted,
)
from tests.models.studies import random_parameters

pytestmark = pytest.mark.slow

WORTHS = np.array([2 * WORTH, [-0.8, 0.8, 0.6, 0.0, -0.6, -0.3, 0.0, 0.3]])


def second_cluster(age):
    return expit((age - 50) / 15 - 0.7)


def clustered(tasks):
    chance = np.random.default_rng(7).random(tasks.n_respondents)[tasks.respondent]
    cluster = 1 * (chance < second_cluster(tasks.covariates["age"]))
    return np.einsum("tal,tl->ta", tasks.onehot, WORTHS[cluster])


@pytest.fixture(scope="module")
def fit():
    return quiet_fit(study(clustered, 600, 10), Mixture(2, ["age"]), draws=800)


def test_each_clusters_policy_is_recovered_with_the_largest_first(fit):
    table = bp.optimize(fit, bp.KL(0.2), by="cluster", progress=False).summary()
    for label, worth in zip("12", WORTHS, strict=True):
        assert_recovers(table.loc[label], best_policy(shares_won(every_profile().onehot[:, 0] @ worth), 0.2))


def test_membership_from_covariates_is_recovered(fit):
    ages = np.array([25.0, 50, 75])
    table = fit.membership({"age": ages})
    np.testing.assert_allclose(table["2"], second_cluster(ages), atol=0.07)
    assert fit.membership({"age": 50}).to_numpy() == pytest.approx(table.iloc[[1]].to_numpy())
    everybody = pd.DataFrame({"age": fit.data.tasks.covariates["age"][::10], "name": "x"})
    np.testing.assert_allclose(fit.membership("covariates"), fit.membership(everybody))


def test_membership_given_answers_and_the_likelihood_agree_with_enumeration(fit):
    data, draws = fit.data, {name: values[0, :20] for name, values in fit.draws.items()}
    few = bp.Fit.from_draws(fit.model, data, {name: values[None] for name, values in draws.items()})
    x, age = contrasts(data.tasks), data.tasks.covariates["age"][::10]
    pointwise = log_expit(((x[:, 0] - x[:, 1]) * (2 * data.outcome[:, None] - 1)) @ draws["main_raw"])
    logits = np.column_stack([np.ones(600), (age - age.mean()) / age.std()]) @ draws["membership_raw"]
    joint = np.log(softmax(logits, axis=-1)) + pointwise.reshape(20, 600, 10, 2).sum(axis=2)
    np.testing.assert_allclose(few.membership(), softmax(joint, axis=-1).mean(axis=0), atol=1e-10)
    by_respondent, by_task = (
        log_likelihood(fitted_of(few).program, fitted_of(few).posterior, data, by)[0]
        for by in ("respondent", "task")
    )
    np.testing.assert_allclose(by_respondent, logsumexp(joint, axis=-1))
    given_the_rest = softmax(np.repeat(joint, 10, axis=1) - pointwise, axis=-1)
    np.testing.assert_allclose(np.exp(by_task), (given_the_rest * np.exp(pointwise)).sum(axis=-1))


def test_known_respondents_are_predicted_better_than_new_ones(fit):
    assert fit.log_loss(fit.data, "known") < fit.log_loss(fit.data) - 0.05


def test_switched_labels_are_put_back(fit):
    swapped = np.random.default_rng(0).random(fitted_of(fit).posterior.shape)[..., None, None] < 0.5
    draws = {name: np.where(swapped, values[..., ::-1], values) for name, values in fit.draws.items()}
    restored = relabelled(
        fitted_of(fit).program, replace(fitted_of(fit).posterior, draws=draws), fit.data
    ).draws
    for name, values in fit.draws.items():
        np.testing.assert_array_equal(restored[name], values)
    pd.testing.assert_frame_equal(
        bp.Fit.from_draws(fit.model, fit.data, draws).summary(), fit.summary().iloc[:, :8]
    )


def test_bad_membership_requests(fit):
    for given, message in (
        ("party", "Unknown"),
        ({"side": "left"}, "depends on"),
        ({"age": "old"}, "number"),
    ):
        with pytest.raises(bp.InputError, match=message):
            fit.membership(given)
    with pytest.raises(bp.InputError, match="no latent classes"):
        quiet_fit(fit.data, Logit("none")).membership()
    tasks = replace(fit.data.tasks, covariates={"age": np.arange(6000.0)})
    with pytest.raises(bp.InputError, match="changes between one respondent's tasks"):
        quiet_fit(replace(fit.data, tasks=tasks), fit.model)


@pytest.mark.parametrize(
    ("form", "method"),
    [
        ({"alternatives": 4, "none": True}, "laplace"),
        ({"alternatives": 1}, "laplace"),
        ({"alternatives": 3}, "hmc"),
    ],
    ids=str,
)
def test_other_outcomes_with_weights(form, method):
    fit = quiet_fit(weighted(study(clustered, 400, 8, **form)), Mixture(2, ["side"]), method=method)
    table = fit.summary().loc["main"]
    for k, (index, (factor, label)) in itertools.product(range(2), enumerate(fit.data.design.labels)):
        row = table.loc[f"cluster {k + 1} | {factor}: {label}"]
        assert abs(row.estimate - WORTHS[k, index]) < 3.5 * row.posterior_sd < 0.5


def test_a_users_latent_classes_are_summed_out():
    def careful(tasks, outcome=None):
        worth, share = vector("worth", tasks, sd=2.0), numpyro.sample("share", dist.Beta(2, 2))
        with numpyro.plate("respondent", tasks.n_respondents):
            attentive = numpyro.sample("attentive", dist.Bernoulli(share))
        observe(tasks, attentive[tasks.respondent, None] * (contrasts(tasks) @ worth), outcome)

    attentive = np.arange(400) % 4 > 0
    data = study(lambda tasks: attentive[tasks.respondent, None] * (tasks.onehot @ (5 * WORTH)), 400, 12)
    fit = quiet_fit(data, careful, method="laplace", draws=200, covariance="model")
    assert fit.summary().estimate["share"].item() == pytest.approx(0.75, abs=0.05)
    assert np.mean((fit.membership()["2"] > 0.5) == attentive) > 0.9


def test_each_cluster_has_the_interactions_that_its_summary_shows():
    data = study(respondents=6)
    model = Mixture(2, interactions="shrunk")
    params = random_parameters(model, data)
    fit = bp.Fit.from_draws(model, data, {site: np.stack([[value] * 2]) for site, value in params.items()})
    table = fit.summary()["posterior_mean"]
    names = [f"{factor}: {label}" for factor, label in data.design.labels]
    x = data.tasks.onehot
    margins = []
    for cluster in ("cluster 1", "cluster 2"):
        pairs = [[table["interaction"].get(f"{cluster} | {a} × {b}", 0) for b in names] for a in names]
        utility = x @ [table["main"][f"{cluster} | {name}"] for name in names] + ((x @ pairs) * x).sum(
            axis=-1
        )
        margins.append(utility @ [1, -1])
    shares = softmax(table["membership"].to_numpy())
    np.testing.assert_allclose(fit.predict(data), shares @ expit(margins))
    answers = log_expit(np.array(margins) * (2 * data.outcome - 1)).reshape(2, 6, -1).sum(axis=-1)
    with jax.enable_x64():
        trace = handlers.trace(handlers.substitute(model, params)).get_trace(data.tasks, data.outcome)
    expected = logsumexp(answers + np.log(shares)[:, None], axis=0).sum()
    assert float(trace["answers"]["fn"].log_factor) == pytest.approx(expected)
    with pytest.raises(bp.InputError, match="Choose from 'none', 'shrunk'"):
        Mixture(2, interactions="lasso")


def test_opposite_interactions_are_recovered_and_saved(tmp_path):
    def utility(tasks):
        sign = np.where(tasks.respondent % 3 == 0, -1, 1)[:, None]
        x = tasks.onehot
        return sign * (x @ WORTH + 0.8 * (x[..., 0] - x[..., 1]) * (x[..., 2] - x[..., 3]))

    data = study(utility, 240, 10)
    fit = quiet_fit(data, Mixture(2, interactions="shrunk"), draws=800, warmup=150)
    first, second = (": ".join(data.design.labels[i]) for i in (0, 2))
    table = fit.summary().loc["interaction", "posterior_mean"]
    found = [table[f"cluster {k} | {first} × {second}"] for k in (1, 2)]
    np.testing.assert_allclose(found, [0.8, -0.8], atol=0.25)
    fit.save(tmp_path / "fit.nc")
    assert (
        repr(bp.load(tmp_path / "fit.nc").model)
        == "Mixture(clusters=2, covariates=(), interactions='shrunk')"
    )
