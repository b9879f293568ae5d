"""Values by brute force, in NumPy, sharing no code with the expectation rules."""

import itertools

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit, rel_entr, softmax

from bayespolicy.data.design import space_of


def profiles(design):
    """Every profile of an unrestricted design, one-hot."""
    levels = np.array(list(itertools.product(*map(range, design.sizes))))
    return onehot(design, levels)


def onehot(design, levels):
    return np.eye(len(design.labels))[levels + np.array(design.offsets[:-1])].sum(axis=-2)


def joint(x, marginals):
    return np.prod(np.where(x > 0, np.asarray(marginals), 1), axis=-1)


def utility(x, main, pair):
    """``[group, ...]``."""
    return np.tensordot(np.atleast_2d(main), x, (1, -1)) + np.sum((x @ np.asarray(pair)) * x, axis=-1) / 2


def best_policy(design, payoff, strength, starts=8):
    """Maximise the mean of one payoff for each profile, less KL from the design, with SciPy."""
    x, reference, rng = profiles(design), space_of(design).cell_probabilities, np.random.default_rng(0)

    same = space_of(design).cell_blocks @ space_of(design).cell_blocks.T

    def policy(logits):
        weights = np.exp(np.clip(logits, -200, 200))
        return weights / (weights @ same)

    def loss(logits):
        marginals = policy(logits)
        gains = joint(x, marginals) * payoff
        divergence = rel_entr(marginals, reference)
        slope = strength * divergence - gains @ x
        return strength * divergence.sum() - gains.sum(), slope - marginals * (slope @ same)

    found = [
        minimize(loss, 2 * rng.normal(size=len(same)), jac=True, options={"gtol": 1e-10})
        for _ in range(starts)
    ]
    best = policy(min(found, key=lambda result: result.fun).x)
    return best, joint(x, best) @ payoff


def draw(design, marginals, rng, size):
    """Levels of profiles with independent factors."""
    parts = np.split(np.asarray(marginals), design.offsets[1:-1])
    return np.stack([rng.choice(len(part), size, p=part / part.sum()) for part in parts], axis=-1)


def hold_elections(design, utilities, entrants, fields, primaries, general, size, seed=0):
    """The first player's mean share, and the nominees' marginals, from simulated elections.

    `utilities` maps levels to ``[group, profile]``. Each primary is
    ``(weights, rivals, rounds, decisiveness)``.
    """
    rng, nominees = np.random.default_rng(seed), []
    for entrant, field, (weights, rivals, rounds, decisiveness) in zip(
        entrants, fields, primaries, strict=True
    ):
        holder = draw(design, entrant, rng, size)
        for _ in range(rounds):
            runners = np.stack([holder, *(draw(design, field, rng, size) for _ in range(rivals))])
            scores = decisiveness * np.stack([utilities(runner) for runner in runners])
            shares = np.einsum("rgn,g->rn", softmax(scores, axis=0), weights)
            holder = runners[(rng.random(size) > np.cumsum(shares, axis=0)[:-1]).sum(axis=0), np.arange(size)]
        nominees.append(holder)
    share = np.asarray(general) @ expit(utilities(nominees[0]) - utilities(nominees[1])).mean(axis=1)
    counts = [
        np.bincount((nominee + design.offsets[:-1]).ravel(), minlength=len(design.labels))
        for nominee in nominees
    ]
    return share, np.concatenate(counts) / size


def regression_utilities(fit, group=None):
    """The utility function at a `Logit` fit's estimate, from the effects that its summary prints."""
    design, effects = fit.data.design, fit.summary()["estimate"]
    names = [f"{factor}: {label}" for factor, label in design.labels]
    main = effects["main"][names].to_numpy()[None]
    if group is not None:
        main = main + [
            effects["group"][[f"{g} | {name}" for name in names]] for g in fit.data.tasks.categories[group]
        ]
    pairs = effects["interaction"].to_dict()
    half = np.array([[pairs.get(f"{a} × {b}", 0.0) for b in names] for a in names])

    def utilities(levels):
        parts = np.array_split(levels, 1 + len(levels) // 50_000)
        return np.concatenate([utility(onehot(design, part), main, half + half.T) for part in parts], axis=1)

    return utilities
