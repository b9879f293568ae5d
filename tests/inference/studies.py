"""Small simulated studies, and the programs and answers that tests compare with."""

import itertools
from dataclasses import replace

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy.special import expit, softmax

import bayespolicy as bp
from bayespolicy._arrays import MEMORY
from bayespolicy._compile import double_precision
from bayespolicy.data.design import space_of
from bayespolicy.inference.regression.likelihood import Likelihood
from bayespolicy.inference.regression.mode import RegressionMode
from bayespolicy.inference.regression.whitening import regression_target
from bayespolicy.models.builtin import as_outcome_model
from bayespolicy.models.coding import coding
from bayespolicy.programs.contract import inspect_program
from bayespolicy.programs.density import Density

DESIGN = bp.Design({"a": ["x", "y"], "b": ["1", "2", "3"], "c": ["p", "q", "r"]})
WORTH = np.array([0.3, -0.3, -0.5, 0.1, 0.4, 0.2, 0.0, -0.2])


def slow(*values):
    """One case of a test, for the slow suite."""
    return pytest.param(*values, marks=pytest.mark.slow)


def additive(tasks):
    return tasks.onehot @ WORTH


def study(utility=additive, respondents=200, tasks=5, alternatives=2, *, none=False, design=DESIGN, seed=0):
    """Logit choices or, with one alternative, ratings with noise of 0.5. `utility` takes the tasks."""
    rng = np.random.default_rng(seed)
    respondent = np.repeat(np.arange(respondents, dtype=np.int32), tasks)
    is_none = np.tile(np.arange(alternatives) == alternatives - none, (len(respondent), 1))
    side, age = rng.integers(2, size=respondents).astype(np.int32), rng.normal(50, 15, respondents).round()
    shown = bp.Tasks(
        design,
        space_of(design).sample(rng, is_none.shape) * ~is_none[..., None],
        is_none,
        {"side": side[respondent], "age": age[respondent]},
        {"side": ("left", "right")},
        respondent,
        respondents,
    )
    worth = utility(shown)
    outcome = (worth + rng.gumbel(size=worth.shape)).argmax(axis=1)
    if alternatives < 3:
        outcome = 1 - outcome if alternatives == 2 else worth[:, 0] + rng.normal(0, 0.5, len(worth))
    ids = np.arange(respondents).astype(str).astype(object)
    return bp.Conjoint(shown, outcome, ids, np.tile(np.arange(tasks), respondents).astype(str).astype(object))


def weighted(data, spread=0.7):
    weights = np.random.default_rng(1).lognormal(0, spread, data.n_respondents)[data.tasks.respondent]
    return replace(data, weights=weights / weights.mean())


def quiet_fit(data, model=None, **settings):
    return bp.fit(data, model, progress=False, **settings)


def contrasts(tasks):
    return tasks.onehot @ coding(tasks.design).contrasts


def observe(tasks, utility, outcome):
    with numpyro.plate("task", tasks.size):
        numpyro.sample("outcome", dist.Bernoulli(logits=utility[:, 0] - utility[:, 1]), obs=outcome)


def vector(name, tasks, mean=0.0, sd=1.0):
    return numpyro.sample(name, dist.Normal(mean, sd).expand([contrasts(tasks).shape[-1]]).to_event(1))


def plain(tasks, outcome=None):
    """`Logit("none")`, as a user would write it."""
    observe(tasks, contrasts(tasks) @ vector("main_raw", tasks, sd=2.5), outcome)


def centred(tasks, outcome=None):
    scale = numpyro.sample("scale", dist.HalfNormal(1.0))
    observe(tasks, contrasts(tasks) @ vector("beta", tasks, sd=scale), outcome)


def intercepts(tasks):
    return np.random.default_rng(3).normal(1, 1, (tasks.n_respondents, 1))[tasks.respondent]


def non_centred(tasks, outcome=None):
    log_scale = numpyro.sample("log_scale", dist.Normal(-0.5, 0.25))
    observe(tasks, contrasts(tasks) @ vector("raw", tasks) * np.e**log_scale, outcome)


def every_profile(design=DESIGN, **covariates):
    """Each profile as a task of one alternative, for one respondent."""
    levels = np.array(list(itertools.product(*map(range, design.sizes))), dtype=np.int32)[:, None]
    described = {name: np.full(len(levels), value) for name, value in covariates.items()}
    zeros = np.zeros(len(levels), dtype=np.int32)
    return bp.Tasks(design, levels, zeros[:, None] > 0, described, {}, zeros, 1)


def shares_won(utilities, link=expit):
    """Each profile's share against a uniform opponent, from ``[respondent, profile]`` utilities."""
    utilities = np.atleast_2d(utilities)
    return link(utilities[:, :, None] - utilities[:, None, :]).mean(axis=(0, 2))


def best_policy(values, strength, design=DESIGN):
    """The KL-penalised optimum for each profile's value, by coordinate ascent over the full table."""
    table = np.reshape(values, design.sizes)
    policy = [np.full(size, 1 / size) for size in design.sizes]
    for _, f in itertools.product(range(200), range(len(policy))):
        reduced = np.moveaxis(table, f, 0)
        for other in reversed([p for g, p in enumerate(policy) if g != f]):
            reduced = reduced @ other
        policy[f] = softmax(reduced / strength)
    return np.concatenate(policy)


def assert_recovers(table, truth, closeness=0.06):
    """The policy is near the truth, both intervals agree, and neither is far too narrow or wide."""
    assert np.abs(table.estimate - truth).max() < closeness < np.abs(table.reference - truth).max() / 1.5
    assert (np.abs(table.estimate - truth) < 3.5 * table.delta_se).all()
    assert (np.abs(table.posterior_mean - truth) < 3.5 * table.posterior_sd).all()
    np.testing.assert_allclose(table.posterior_sd, table.delta_se, rtol=0.3)


def assert_whitened_is_the_program(model, data, memory=MEMORY):
    """The two log densities differ by the change of variables, and by a constant."""
    model, data = as_outcome_model(model).bind(data)
    program = inspect_program(model, data)
    with double_precision():
        mode = RegressionMode(model, data)
        mode.likelihood = Likelihood(model, data, memory)
        target, density = regression_target(mode, program), Density(program, data)
        points = np.random.default_rng(0).normal(size=(3, 1, density.size))
        steps = 1e-6 * np.vstack([np.zeros(density.size), np.eye(density.size)])
        moved = density.positions(target.draws(points + steps))
        volume = np.linalg.slogdet(moved[:, 1:] - moved[:, :1])[1]
        theirs = jax.jit(jax.vmap(density))(moved[:, 0])
        ours = jax.jit(jax.vmap(target.log_density, (None, 0)))(target.inputs, points[:, 0])
        assert np.ptp(np.asarray(ours - theirs) - volume) < 1e-3
