"""Each program in models/ recovers a known policy from simulated data, or agrees with brute force."""

import itertools
import runpy
from dataclasses import replace

import numpy as np
import pytest
from numpyro import handlers
from scipy.special import expit, ndtr, softmax

import bayespolicy as bp
from tests.conftest import ROOT
from tests.inference.studies import (
    DESIGN,
    WORTH,
    additive,
    assert_recovers,
    best_policy,
    every_profile,
    quiet_fit,
    shares_won,
    study,
    weighted,
)
from tests.models.studies import hiding, padded, random_parameters, run
from tests.models.test_transformer import three_way

CUTS = np.array([-2.0, -0.3, 0.0, 1.5])


def program(name, member="model"):
    return runpy.run_path(str(ROOT / "models" / f"{name}.py"))[member]


def leaning(difference):
    return (expit(difference + 1.5) + expit(difference - 1.5)) / 2


def choices(utility, link):
    data = study(utility, 1500)
    chance = link(utility(data.tasks) @ [1, -1])
    return replace(data, outcome=1 * (np.random.default_rng(1).random(data.n_tasks) < chance))


def recovered(name, data, values, strength, method):
    fit = quiet_fit(data, program(name), method=method, draws=1000 if name == "three_way" else 400)
    assert_recovers(
        bp.optimize(fit, bp.KL(strength), progress=False).summary(), best_policy(values, strength)
    )
    return fit


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "utility", "link", "value", "method"),
    [
        ("probit", additive, ndtr, ndtr, "laplace"),
        ("position", additive, lambda difference: expit(difference + 1.5), leaning, "laplace"),
        ("monotone", additive, expit, expit, "laplace"),
        ("three_way", three_way, expit, expit, "hmc"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_choices(name, utility, link, value, method):
    recovered(name, choices(utility, link), shares_won(utility(every_profile())[:, 0], value), 0.15, method)


@pytest.mark.slow
def test_ordinal():
    data = study(respondents=1000, alternatives=1)
    latent = additive(data.tasks) + np.random.default_rng(1).logistic(size=(data.n_tasks, 1))
    data = replace(data, outcome=1.0 + (latent > CUTS).sum(axis=1))
    fit = recovered("ordinal", data, 1 + expit(additive(every_profile()) - CUTS).sum(axis=1), 0.4, "hmc")
    assert fit.log_loss(data) < np.log(5)


def test_ordinal_refuses_ratings_off_its_scale():
    with pytest.raises(bp.InputError, match="whole numbers from 0 to 10"):
        bp.check_model(program("ordinal"), study(alternatives=1))


def test_monotone_orders_only_the_factors_with_digits():
    data, model = study(respondents=5), program("monotone")
    params = random_parameters(model, data)
    assert set(params) == {"part_worth_raw", "b change", "b steps"}
    (found,) = run(model, params, data)
    np.testing.assert_allclose(np.diff(found["b part-worth"]), params["b change"] * params["b steps"])
    a, c = np.split(found["part_worth"], [2])
    np.testing.assert_allclose(found["utility"], data.tasks.onehot @ np.r_[a, found["b part-worth"], c])
    with pytest.raises(bp.InputError, match="Unknown factor"):
        bp.check_model(program("monotone", "ordered")("price"), data)


def nested_shares(utility, nests, dissimilarity):
    """One task's shares, as the chance of each nest times the chance within it."""
    weights = np.exp(utility / dissimilarity)
    totals = {nest: weights[nests == nest].sum() for nest in nests}
    whole = sum(total**dissimilarity for total in totals.values())
    return np.array(
        [totals[n] ** dissimilarity / whole * w / totals[n] for n, w in zip(nests, weights, strict=True)]
    )


@pytest.mark.parametrize("factor", [None, "b"])
def test_the_nested_logit_has_its_textbook_shares(factor):
    data, model = (
        hiding(study(respondents=6, alternatives=4, none=True), 1),
        program("nested", "nested")(factor),
    )
    tasks, params = data.tasks, random_parameters(model, data)
    (found,) = run(model, params, padded(data))
    utility = tasks.onehot @ found["part_worth"][:-1] + tasks.is_none * found["part_worth"][-1]
    alone = tasks.is_none | ~tasks.shown[:, 1, None]
    nests = np.where(alone, 10 + np.arange(4), tasks.levels[..., 1]) if factor else tasks.is_none
    shares = np.array(
        [nested_shares(*task, params["dissimilarity"]) for task in zip(utility, nests, strict=True)]
    )
    np.testing.assert_allclose(np.exp(found["log likelihood"]), shares[np.arange(30), data.outcome])


@pytest.mark.slow
def test_nested():
    data, rng = study(respondents=1500, alternatives=3), np.random.default_rng(1)
    shown = zip(additive(data.tasks), data.tasks.levels[..., 0], strict=True)
    data = replace(data, outcome=np.array([rng.choice(3, p=nested_shares(*task, 0.4)) for task in shown]))
    utility, nests = additive(every_profile())[:, 0], every_profile().levels[:, 0, 0]
    meetings = map(list, itertools.product(range(18), repeat=3))
    values = np.reshape([nested_shares(utility[met], nests[met], 0.4)[0] for met in meetings], (18, -1))
    fit = recovered("nested", data, values.mean(axis=1), 0.15, "laplace")
    assert fit.summary().estimate["dissimilarity"].item() == pytest.approx(0.4, abs=0.06)


@pytest.mark.slow
def test_non_attendance():
    ignoring = np.array([0.0, 0.4, 0.0, 0.6])  # each factor, and none
    classes = 3 * WORTH * (np.repeat(range(3), DESIGN.sizes) != np.arange(4)[:, None])
    own = classes[np.random.default_rng(1).choice(4, 600, p=ignoring)]
    data = study(lambda tasks: np.einsum("tal,tl->ta", tasks.onehot, own[tasks.respondent]), 600, 12)
    values = ignoring @ [shares_won(every_profile().onehot[:, 0] @ part_worths) for part_worths in classes]
    fit = recovered("non_attendance", data, values, 0.15, "laplace")
    assert np.mean(fit.draws["ignoring_raw"][..., 1] * (1 - fit.draws["attending to all"])) == pytest.approx(
        0.4, abs=0.07
    )


@pytest.mark.slow
def test_named_factors_are_ignored_independently():
    data, model = study(respondents=6, alternatives=3), program("non_attendance", "ignorable")("a", "c")
    params = random_parameters(model, data)
    (found,) = run(handlers.seed(model, 0), params, data)
    expected = 0
    for a, c in itertools.product((0, 1), repeat=2):
        part_worths = np.r_[a * found["a part-worth"], found["part_worth"], c * found["c part-worth"]]
        share = abs(1 - a - params["attending to a"]) * abs(1 - c - params["attending to c"])
        expected += share * softmax(data.tasks.onehot @ part_worths, axis=1)
    fit = bp.Fit.from_draws(model, data, {site: value[None, None] for site, value in params.items()})
    np.testing.assert_allclose(fit.predict(data), expected)


@pytest.mark.slow
def test_the_hierarchical_logit_with_lapses_has_the_policy_of_its_population():
    data, model = study(respondents=6), program("lapse")
    params = random_parameters(model, data) | {"lapse": np.array(0.2)}
    (found,) = run(model, params, data)
    covariance = found["respondent_effect_correlation"] * np.outer(*[found["respondent_effect_sd"]] * 2)
    people = np.random.default_rng(0).multivariate_normal(found["part_worth"], covariance, 40_000)
    values = 0.1 + 0.8 * shares_won(people @ every_profile().onehot[:, 0].T)
    fit = bp.Fit.from_draws(model, data, {site: np.stack([[value] * 2]) for site, value in params.items()})
    policy = bp.optimize(fit, bp.KL(0.1), progress=False).summary().estimate
    np.testing.assert_allclose(policy, best_policy(values, 0.1), atol=0.01)


def literal_encoder(params, levels, shown):
    """The paper's encoder for one profile, with two heads and two layers."""

    def normed(x):
        return x / np.sqrt(np.mean(x**2, axis=-1, keepdims=True) + 1e-6)

    x = params["embedding"][levels + DESIGN.offsets[:-1]] * shown[:, None]
    for attention, up, down, gate in zip(*map(params.get, ["attention", "up", "down", "gate"]), strict=True):
        heads = zip(*(np.split(normed(x) @ each / 32**0.5, 2, axis=1) for each in attention[:3]), strict=True)
        attended = np.hstack([softmax(query @ key.T / 4, axis=1) @ value for query, key, value in heads])
        x = x + gate[0] / 2 * attended @ attention[3] / 32**0.5
        hidden = normed(x) @ up / 32**0.5
        x = x + gate[1] / 2 * (hidden * ndtr(hidden)) @ down / 8
    return normed(x.mean(axis=0))


def test_the_papers_transformer_has_the_papers_logit():
    data, model = hiding(study(respondents=2), 1), program("paper_transformer", "transformer")(32, 2)
    params = random_parameters(model, data)
    (found,) = run(model, params, data)
    logits = []
    for levels, shown in zip(data.tasks.levels, data.tasks.shown, strict=True):
        a, b = (literal_encoder(params, each, shown) for each in levels)
        matchup = a @ params["matchup"] @ b - b @ params["matchup"] @ a
        logits.append((a - b)[:8] @ params["head"] / 8**0.5 + params["multiplier"] * matchup / 32)
    chances = expit(np.array(logits) * (2 * data.outcome - 1))
    np.testing.assert_allclose(np.exp(found["log likelihood"]), chances, atol=1e-4)  # JAX's GELU is by tanh


def test_the_papers_transformer_refuses_what_it_cannot_fit():
    fit = program("paper_transformer", "fit")
    for reason, data, width in [
        ("for pairs", study(alternatives=3), 8),
        ("survey weights", weighted(study()), 8),
        ("multiple", study(), 40),
    ]:
        with pytest.raises(bp.InputError, match=reason):
            fit(data, width)


@pytest.mark.slow
def test_the_papers_transformer_learns_what_no_pairs_can():
    fit = program("paper_transformer", "fit")(study(three_way, 1500), steps=1500, draws=100)
    table = bp.optimize(fit, bp.KL(0.15), progress=False).summary()
    assert_recovers(table, best_policy(shares_won(three_way(every_profile())[:, 0]), 0.15))
    fresh = study(three_way, 400, seed=1)
    assert fit.log_loss(fresh) < quiet_fit(fit.data, draws=100).log_loss(fresh) - 0.08
