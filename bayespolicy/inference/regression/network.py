"""Training the Transformer's encoder: minibatch SVI with a point-mass guide, stopped early.

A regression on the features of a fixed encoder is too sure of them: the encoder has followed the noise in
many directions, and the head can rescale only a few. So three-way interactions stand beside the head, as a
Gaussian process for whatever the encoder got wrong. A trained encoder leaves no residual from which to learn
their scale. It is then taken from the same regression without the encoder, and held.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from bayespolicy._arrays import Array, in_batches, take
from bayespolicy._compile import compiled
from bayespolicy._errors import InputError, WarningRecord
from bayespolicy._progress import progress_bar
from bayespolicy._threads import small_matrices
from bayespolicy.data.conjoint import Conjoint, as_shown, task_weights
from bayespolicy.data.tasks import Tasks, outcome_kind
from bayespolicy.inference.posterior import Sampling
from bayespolicy.inference.regression.mode import RegressionMode
from bayespolicy.models.coding import coded_sizes
from bayespolicy.models.encoder import n_weights
from bayespolicy.models.likelihood import answer_distribution, predictor_of
from bayespolicy.models.protocol import Reduction
from bayespolicy.models.three_way import n_three_way
from bayespolicy.models.transformer import LastLayer, TransformerProgram

_HELD_OUT = 0.2  # the share of the respondents that early stopping validates on
_FEWEST_UNITS = 10  # respondents, or else tasks, to split in that way
_MINIBATCH = 64  # tasks
_STEPS_PER_CALL = 25
_CALLS_PER_VALIDATION = 4
_MOST_VALIDATIONS = 60
_PATIENCE = 8  # validations without progress
_TASKS_AT_ONCE = 256  # outside training
_LEARNING_RATE = 0.03
_EVIDENCE = 2.0  # standard errors by which the network must beat the pairwise path
_UNFINISHED = WarningRecord(
    "training_unfinished", "The Transformer was still improving when its training stopped. Try a wider one."
)


def train_encoder(model: TransformerProgram, data: Conjoint, sampling: Sampling) -> Reduction:
    """The regression on the trained encoder's features.

    The network learns what the pairwise path leaves over. Unless that clearly helps on held-out
    respondents, it keeps its initial weights: features that were fitted to noise would make the last
    layer's intervals too narrow.
    """
    model = replace(model, three_way=False)
    rng = np.random.default_rng(sampling.seed)
    shown = np.searchsorted(as_shown(data).rows, np.arange(data.n_tasks), "right") - 1  # a ranking is one
    unit = data.tasks.respondent if data.n_respondents >= _FEWEST_UNITS else shown
    if unit.max() + 1 < _FEWEST_UNITS:
        raise InputError(
            f"The Transformer needs at least {_FEWEST_UNITS} tasks, to hold some out. Use `models.Logit()`."
        )
    held = rng.permutation(unit.max() + 1)[unit] < _HELD_OUT * (unit.max() + 1)
    path = model.last_layer(data.tasks, None)
    pairwise = _mode(path, data.take(~held), sampling)
    offset = in_batches(
        lambda tasks: path.features(tasks) @ pairwise.coefficients, data.tasks, _TASKS_AT_ONCE
    )
    outcome = data.outcome
    if pairwise.likelihood.linear:  # in units of the noise
        outcome = (outcome - offset[:, 0]) / pairwise.noise
        offset = np.zeros_like(offset)
    study = (_anonymous(data.tasks), offset, outcome, task_weights(data))

    def held_out(params: Any) -> np.ndarray:
        log_likelihood = partial(compiled(_log_likelihood, static=(0,)), model, params)
        pointwise = in_batches(log_likelihood, take(study, held), _TASKS_AT_ONCE)
        return np.bincount(np.unique(unit[held], return_inverse=True)[1], pointwise)

    encoder = rng.standard_normal(n_weights(model.shape(data.tasks))).astype(np.float32)
    last = np.zeros(sum(term.size for term in model.network_terms(data.tasks)), dtype=np.float32)
    training = np.flatnonzero(~held)
    warnings = []
    with jax.enable_x64(False), progress_bar("Training", None, sampling.progress, "steps") as bar:
        state = jax.device_put(((encoder, last), compiled(_start, static=(0,))(model, (encoder, last))))
        baseline = held_out(state[0])
        best = -np.inf
        waited = 0
        for _ in range(_MOST_VALIDATIONS):
            for _ in range(_CALLS_PER_VALIDATION):
                batches = take(study, rng.choice(training, (_STEPS_PER_CALL, _MINIBATCH)))
                state = compiled(_advance, static=(0,))(model, state, batches, 1 / len(training))
                jax.block_until_ready(state)
                bar.update(_STEPS_PER_CALL)
            gain = held_out(state[0]) - baseline
            waited += 1
            if gain.sum() > max(best, _EVIDENCE * gain.std(ddof=1) * len(gain) ** 0.5):
                encoder = np.asarray(state[0][0])
                best = gain.sum()
                waited = 0
            if waited >= _PATIENCE:
                break
        else:
            warnings.append(_UNFINISHED)
    weights = encoder.astype(float)
    features = partial(compiled(TransformerProgram.network, static=(0,)), model, weights)

    def network(tasks: Tasks) -> np.ndarray:
        return in_batches(features, _anonymous(tasks), _TASKS_AT_ONCE)

    model = replace(model, three_way=n_three_way(coded_sizes(data.design)) > 0)
    regression = model.last_layer(data.tasks, network)
    fixed = {"encoder": weights}
    if model.three_way and best > -np.inf:
        scale = _mode(model.last_layer(data.tasks, None), data, sampling).scales["three_way"]
        regression = replace(regression, three_way_scale=scale)
        fixed["three_way_scale"] = np.asarray(scale)
    return Reduction(model, regression, data, fixed, tuple(warnings))


def _mode(regression: LastLayer, data: Conjoint, sampling: Sampling) -> RegressionMode:
    with small_matrices(sum(term.size for term in regression.terms(data.tasks))):
        return RegressionMode(regression, data, sampling.progress)


def _anonymous(tasks: Tasks) -> Tasks:
    """Tasks whose compiled code serves a study of any size."""
    return replace(tasks, respondent=np.zeros(tasks.size, dtype=np.int32), n_respondents=1)


def _optimiser(model: TransformerProgram) -> Any:
    import optax

    rate = _LEARNING_RATE * min(1, (2 / model.depth) ** 0.5)
    return optax.chain(
        optax.clip_by_global_norm(1.0), optax.adam(optax.linear_schedule(0, rate, _STEPS_PER_CALL))
    )


def _start(model: TransformerProgram, params: Any) -> Any:
    return _optimiser(model).init(params)


def _log_likelihood(model: TransformerProgram, params: Any, batch: Any) -> Array:
    encoder, last = params
    tasks, offset, outcome, weights = batch
    utility = offset + model.network(encoder, tasks) @ last / len(last) ** 0.5
    noise = None if outcome_kind(tasks).is_choice else jnp.ones(())
    return weights * answer_distribution(tasks, predictor_of(tasks, utility), noise, outcome).log_prob(
        outcome
    )


def _advance(model: TransformerProgram, state: Any, batches: Any, share: Array) -> Any:
    import optax

    def loss(params: Any, batch: Any) -> Array:
        """Minus the evidence lower bound of a point-mass guide, per task."""
        penalty = share * sum(jnp.sum(part**2) for part in params) / 2
        return penalty - _log_likelihood(model, params, batch).mean()

    def step(state: Any, batch: Any) -> tuple[Any, None]:
        params, moments = state
        updates, moments = _optimiser(model).update(jax.grad(loss)(params, batch), moments)
        return (optax.apply_updates(params, updates), moments), None

    return jax.lax.scan(step, state, batches)[0]
