"""Our HMC warm-up against BlackJAX's adaptations, and our variational guide against NumPyro's.

Every method works in our coordinates, on simulated studies. Times include compilation, and
gradients include the warm-up. It takes about two CPU minutes.
"""

import time
from collections.abc import Callable
from functools import partial
from typing import Any
from unittest import mock

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import optax
import pandas as pd
from numpyro.infer import SVI, Trace_ELBO, autoguide

import bayespolicy as bp
from bayespolicy._compile import double_precision, jit
from bayespolicy._threads import small_matrices
from bayespolicy.inference.convergence import mixing
from bayespolicy.inference.methods import hmc
from bayespolicy.inference.methods.curvature import Curvature
from bayespolicy.inference.methods.svi import sample_svi
from bayespolicy.inference.methods.target import Target, sampler_target
from bayespolicy.inference.methods.transition import Transition
from bayespolicy.inference.posterior import Posterior, Sampling
from bayespolicy.inference.regression.mode import RegressionMode
from bayespolicy.inference.regression.whitening import regression_target
from bayespolicy.models.builtin import as_outcome_model
from bayespolicy.programs.contract import inspect_program
from bayespolicy.programs.density import Density

CHAINS = 4
DRAWS = 250  # of each chain
WARMUP = 300  # our default, other than for a regression
SAMPLING = Sampling(CHAINS, DRAWS, WARMUP, 0, False)
GUIDE_STEPS = 2400  # the most that ours takes


def whitened_density(target: Target) -> Callable[[jax.Array], jax.Array]:
    """The log density in the target's coordinates."""

    def log_density(point: jax.Array) -> jax.Array:
        position, log_jacobian = target.preconditioner.place_one(point)
        return target.log_density(target.inputs, position) + log_jacobian

    return log_density


def as_posterior(target: Target, points: Any) -> Posterior:
    """The sites' draws at whitened points."""
    return Posterior(target.draws(target.preconditioner.place(np.asarray(points))))


def our_hmc(target: Target) -> tuple[Posterior, int]:
    """Draws, and the number of gradients that they took."""
    with mock.patch.object(Transition, "__call__", autospec=True, side_effect=Transition.__call__) as calls:
        posterior = hmc.sample_hmc(target, SAMPLING)
    moves = [move for call in calls.call_args_list for move in call.args[3]]
    return posterior, sum(len(move.seeds) * move.steps for move in moves)


def chain(step: Callable[..., Any], state: Any, key: jax.Array) -> tuple[jax.Array, jax.Array]:
    """One chain's points, and its number of gradients."""

    def advance(state: Any, key: jax.Array) -> tuple[Any, Any]:
        state, info = step(key, state)
        return state, (state.position, info.num_integration_steps)

    points, counts = jax.lax.scan(advance, state, jax.random.split(key, DRAWS))[1]
    return points, counts.sum()


def chees(target: Target) -> tuple[Posterior, int]:
    """ChEES-HMC, which like ours adapts one step size and one length for all chains."""
    density = whitened_density(target)
    start, warm, draw = jax.random.split(jax.random.key(0), 3)
    adaptation = blackjax.chees_adaptation(density, CHAINS, mass_matrix_estimation="diagonal")
    points = 0.3 * jax.random.normal(start, (CHAINS, target.size))
    (states, tuned), record = adaptation.run(warm, points, 0.1, optax.adam(0.1, b1=0, b2=0.95), WARMUP)
    step = blackjax.dynamic_hmc(density, **tuned).step
    points, counts = jit(jax.vmap(partial(chain, step)))(states, jax.random.split(draw, CHAINS))
    return as_posterior(target, points), int(counts.sum() + record.info.num_integration_steps.sum())


def windowed_nuts(target: Target) -> tuple[Posterior, int]:
    """Stan's window adaptation. It sets no length of trajectory, so it runs with NUTS."""
    density = whitened_density(target)

    def run(key: jax.Array) -> tuple[jax.Array, jax.Array]:
        start, warm, draw = jax.random.split(key, 3)
        point = 0.3 * jax.random.normal(start, (target.size,))
        (state, tuned), record = blackjax.window_adaptation(blackjax.nuts, density).run(warm, point, WARMUP)
        points, count = chain(blackjax.nuts(density, **tuned).step, state, draw)
        return points, count + record.info.num_integration_steps.sum()

    points, counts = jit(partial(jax.lax.map, run))(jax.random.split(jax.random.key(0), CHAINS))
    return as_posterior(target, points), int(counts.sum())


def numpyro_guide(kind: Any, target: Target) -> Posterior:
    """An autoguide, started at the whitened standard normal, with as many draws a step as ours."""

    def model() -> None:
        point = numpyro.sample("point", dist.ImproperUniform(dist.constraints.real, (), (target.size,)))
        numpyro.factor("density", whitened_density(target)(point))

    start = numpyro.infer.init_to_value(values={"point": jnp.zeros(target.size)})
    guide = kind(model, init_loc_fn=start, init_scale=1.0)
    optimiser = optax.adam(optax.cosine_decay_schedule(0.01, GUIDE_STEPS, alpha=0.02))
    svi = SVI(model, guide, optimiser, Trace_ELBO(num_particles=4))
    params = svi.run(jax.random.key(0), GUIDE_STEPS, progress_bar=False).params
    points = guide.sample_posterior(jax.random.key(1), params, sample_shape=(CHAINS, 4 * DRAWS))["point"]
    return as_posterior(target, points)


def effect_table(model: Any, data: bp.Conjoint, posterior: Posterior) -> np.ndarray:
    """``[chain, draw, effect]``: all that a summary shows."""
    return np.concatenate(
        [posterior.of_effect(e) for e in as_outcome_model(model).effects(data.tasks).values()], -1
    )


def compare_samplers(data: bp.Conjoint) -> None:
    """On `Hierarchical`, whose preconditioner must be learned. BlackJAX is given the one that ours learns."""
    model, data = as_outcome_model(bp.models.Hierarchical()).bind(data)
    target = sampler_target(Curvature(Density(inspect_program(model, data), data)), SAMPLING)
    effects = partial(effect_table, model, data)
    with mock.patch.object(hmc._Chains, "fill", autospec=True, side_effect=hmc._Chains.fill) as calls:
        hmc.sample_hmc(target, SAMPLING)
    learned = target._replace(preconditioner=calls.call_args.args[0].preconditioner)
    for sampler, given in ((our_hmc, target), (chees, learned), (windowed_nuts, learned)):
        start = time.process_time()
        posterior, gradients = sampler(given)
        seconds = time.process_time() - start
        r_hat, effective = mixing(effects(posterior))
        least = np.nanmin(effective)
        row = {
            "least ESS": least,
            "per 1,000 gradients": 1000 * least / gradients,
            "per CPU s": least / seconds,
            "R-hat": np.nanmax(r_hat),
        }
        print(sampler.__name__, {name: round(float(value), 2) for name, value in row.items()}, flush=True)


def compare_guides(data: bp.Conjoint) -> None:
    """On the default `Logit`, against a long run of HMC."""
    model, data = as_outcome_model(bp.models.Logit()).bind(data)
    target = regression_target(RegressionMode(model, data), inspect_program(model, data))
    effects = partial(effect_table, model, data)
    many = SAMPLING._replace(draws=4 * DRAWS, warmup=None)
    truth = effects(hmc.sample_hmc(target, many))
    varies = truth.std(axis=(0, 1)) > 1e-9
    mean = truth.mean(axis=(0, 1))[varies]
    sd = truth.std(axis=(0, 1))[varies]
    guides = {"ours": lambda target: sample_svi(target, many)}
    for kind in (autoguide.AutoNormal, autoguide.AutoMultivariateNormal):
        guides[kind.__name__] = partial(numpyro_guide, kind)
    rows = {}
    for name, guide in guides.items():
        start = time.process_time()
        draws = effects(guide(target))[..., varies]
        rows[name] = {
            "CPU s": time.process_time() - start,
            "RMS error of means, in sd": np.sqrt(np.mean(((draws.mean(axis=(0, 1)) - mean) / sd) ** 2)),
            "RMS error of log sd": np.sqrt(np.mean(np.log(draws.std(axis=(0, 1)) / sd) ** 2)),
        }
    print(pd.DataFrame(rows).T.round(3), flush=True)


def part_worths(tasks: bp.Tasks) -> np.ndarray:
    """Utilities of respondents who differ."""
    own = np.random.default_rng(1).normal(0, 0.8, (tasks.n_respondents, 7)) + np.linspace(-1, 1, 7)
    return np.einsum("tal,tl->ta", tasks.onehot, own[tasks.respondent])


if __name__ == "__main__":
    design = bp.Design({"a": ["1", "2"], "b": ["1", "2"], "c": ["1", "2", "3"]})
    shown = bp.simulate(design, bp.models.Logit("none"), {"main_raw": np.zeros(4)}, respondents=50, tasks=10)
    utility = part_worths(shown.tasks) + np.random.default_rng(2).gumbel(size=(shown.n_tasks, 2))
    panel = bp.Conjoint(shown.tasks, utility.argmin(axis=1), shown.respondent_ids, shown.task_ids)
    with double_precision(), small_matrices():  # as in `fit`
        compare_guides(bp.datasets.candidates(200, 5))
        compare_samplers(panel)
