"""A simulated candidate study whose truth is known."""

import numpy as np

from bayespolicy._arrays import Array
from bayespolicy._errors import InputError, require_count
from bayespolicy.data.conjoint import Conjoint
from bayespolicy.data.design import Design, space_of
from bayespolicy.data.tasks import Tasks

# Utilities, on the logit scale, that all voters share.
_MAIN = {
    "party": {"Blue": 0.0, "Red": 0.0},
    "gender": {"Man": -0.04, "Woman": 0.04},
    "age group": {"35 to 44": 0.05, "45 to 59": 0.15, "60 to 74": 0.05, "75 or older": -0.25},
    "experience": {"None": -0.3, "Mayor": 0.0, "Senator": 0.1, "Governor": 0.2},
    "profession": {"Business owner": 0.05, "Doctor": 0.15, "Farmer": 0.0, "Lawyer": -0.25, "Teacher": 0.05},
    "taxes": {"Cut": 0.1, "Keep": 0.1, "Raise": -0.2},
    "priority": {"Climate": -0.1, "Crime": -0.1, "Economy": 0.15, "Health care": 0.05},
}
_PAIRS = {
    (("experience", "None"), ("profession", "Business owner")): 0.6,
    (("taxes", "Raise"), ("priority", "Health care")): 0.5,
    (("party", "Red"), ("taxes", "Raise")): -0.35,
}
# What each group of voters adds, and their share of the population.
_VOTERS = {
    "Blue": {("party", "Blue"): 0.8, ("taxes", "Raise"): 0.35, ("priority", "Climate"): 0.4},
    "Independent": {("experience", "None"): 0.2, ("priority", "Economy"): 0.2},
    "Red": {("party", "Red"): 0.8, ("taxes", "Cut"): 0.35, ("priority", "Crime"): 0.4},
}
_SHARES = (0.38, 0.26, 0.36)
_LEVELS = {factor: tuple(effects) for factor, effects in _MAIN.items()}


def candidates(respondents: int = 600, tasks: int = 8, seed: int = 0) -> Conjoint:
    """A simulated study of choices between two candidates, with seven uniformly assigned factors.

    The covariate ``voter`` (Blue, Independent or Red) shifts preferences; ``age`` has no effect.
    `candidates_utility` is the truth behind the choices.

    Parameters
    ----------
    respondents
        How many respondents.
    tasks
        How many pairs each respondent sees.
    seed
        The same seed gives the same study.

    Examples
    --------
    >>> import bayespolicy as bp
    >>> bp.datasets.candidates(respondents=50, tasks=4).n_tasks
    200
    """
    respondents = require_count("respondents", respondents)
    tasks = require_count("tasks", tasks)
    rng = np.random.default_rng(require_count("seed", seed, 0))
    design = Design(_LEVELS)
    respondent = np.repeat(np.arange(respondents, dtype=np.int32), tasks)
    voter = rng.choice(len(_VOTERS), respondents, p=_SHARES).astype(np.int32)
    age = rng.integers(18, 86, respondents).astype(float)
    shown = Tasks(
        design,
        space_of(design).sample(rng, (len(respondent), 2)),
        np.zeros((len(respondent), 2), dtype=bool),
        {"voter": voter[respondent], "age": age[respondent]},
        {"voter": tuple(_VOTERS)},
        respondent,
        respondents,
    )
    utility = np.asarray(candidates_utility(shown))
    return Conjoint(
        shown,
        outcome=(utility[:, 0] - utility[:, 1] > rng.logistic(size=shown.size)).astype(int),
        respondent_ids=np.arange(1, respondents + 1).astype(str).astype(object),
        task_ids=np.tile(np.arange(1, tasks + 1).astype(str).astype(object), respondents),
        columns={"outcome": "chosen"},
        notes=("Simulated: `bp.datasets.candidates_utility` gives the true utilities.",),
    )


def candidates_utility(tasks: Tasks) -> Array:
    """The true utility, ``[task, alternative]``, behind `candidates`. Its softmax is the choice probability.

    It has main effects, three pairwise interactions, and main effects that vary by ``voter``. It takes
    NumPy or JAX arrays, so an outcome program may call it.

    Examples
    --------
    >>> import bayespolicy as bp
    >>> bp.datasets.candidates_utility(bp.datasets.candidates(10, 3).tasks).shape
    (30, 2)
    """
    labels = tasks.design.labels
    known = {(factor, label) for factor in _LEVELS for label in _LEVELS[factor]}
    if set(labels) != known or not set(tasks.categories["voter"]) <= set(_VOTERS):
        raise InputError("These tasks are not from `candidates`. Pass `bp.datasets.candidates().tasks`.")
    onehot = tasks.onehot
    utility = onehot @ np.array([_MAIN[factor][label] for factor, label in labels])
    for (first, second), effect in _PAIRS.items():
        utility = utility + effect * onehot[..., labels.index(first)] * onehot[..., labels.index(second)]
    for index, voter in enumerate(tasks.categories["voter"]):
        shift = onehot @ np.array([_VOTERS[voter].get(level, 0.0) for level in labels])
        utility = utility + shift * (tasks.covariates["voter"] == index)[:, None]
    return utility
