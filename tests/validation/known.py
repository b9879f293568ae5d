"""A small world whose values can be enumerated."""

import itertools

import numpy as np
import numpyro
import numpyro.distributions as dist
from scipy.special import expit, softmax

import bayespolicy as bp
from bayespolicy.data.design import space_of

LEVELS = {"a": ["0", "1"], "b": ["0", "1", "2"]}
DESIGN = bp.Design(LEVELS)
PROFILES = np.array(list(itertools.product(range(2), range(3))))
ONEHOT = np.eye(5)[PROFILES + np.array([0, 2])].sum(axis=1)
MAIN = np.array([[0.0, 0.9, 0.0, 0.6, -0.6], [0.0, -0.3, 0.0, -0.5, 1.0]])  # [group, level]
GROUPS = {"group": {"x": 0.6, "y": 0.4}}
UTILITY = MAIN @ ONEHOT.T  # [group, profile]
WINS = expit(UTILITY[:, :, None] - UTILITY[:, None, :])


def model(tasks, outcome=None):
    main = numpyro.sample("main", dist.Normal().expand([2, 5]).to_event(2))[tasks.covariates["group"]]
    utility = (tasks.onehot * main[:, None]).sum(axis=-1)
    if utility.shape[1] == 1:
        family = dist.Normal(3 + utility[:, 0], 0.5)
    elif utility.shape[1] == 2:
        family = dist.Bernoulli(logits=utility[:, 0] - utility[:, 1])
    else:
        family = dist.Categorical(logits=utility)
    numpyro.sample("outcome", family, obs=outcome)


def study(respondents=4000, design=DESIGN, **options):
    options = {"tasks": 5, "covariates": GROUPS, **options}
    return bp.simulate(design, model, {"main": MAIN}, respondents=respondents, **options)


def joint(design, cells):
    """The probability of each of PROFILES."""
    index = space_of(design).cells_of(PROFILES)
    return np.where(index >= 0, cells[index], 0).prod(axis=1)


def values(opponent, shares=(0.6, 0.4), rivals=1, none=False):
    """What each profile wins against independent opponents, or its mean rating if there are none."""
    if not rivals:
        return 3 + np.array(shares) @ UTILITY
    total = np.zeros(len(PROFILES))
    for own, *others in itertools.product(range(len(PROFILES)), repeat=1 + rivals):
        utility = np.column_stack([UTILITY[:, [own, *others]], np.zeros((2, int(none)))])
        total[own] += opponent[others].prod() * np.dot(shares, softmax(utility, axis=1)[:, 0])
    return total


def nominees(entrant, field, utility, rivals=1, rounds=1):
    """The nominee's distribution over PROFILES, in a primary of one kind of voter."""
    holder = entrant
    for _ in range(rounds):
        survivor = np.zeros(len(PROFILES))
        for met in map(list, itertools.product(range(len(PROFILES)), repeat=1 + rivals)):
            np.add.at(survivor, met, holder[met[0]] * field[met[1:]].prod() * softmax(utility[met]))
        holder = survivor
    return holder
