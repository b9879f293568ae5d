"""The sets of other labels that a profile meets in a labelled study, and how often."""

import itertools
import math

import numpy as np

from bayespolicy._errors import InputError
from bayespolicy.data import limits
from bayespolicy.data.conjoint import Conjoint, as_shown, randomised
from bayespolicy.data.design import space_of
from bayespolicy.data.tasks import label_places
from bayespolicy.policy.contest import LineUps
from bayespolicy.readers.inferring.design_type import design_type
from bayespolicy.readers.inferring.evidence import looks_drawn


def lineups_for(data: Conjoint, shares: np.ndarray, own: np.ndarray, count: int, ordered: bool) -> LineUps:
    """The sets of `count` other labels that each of the `own` ones meets.

    A set's chance goes with the product of its labels' `shares`. If those are the design's, and the study's
    tasks show that labels did not meet like that, it is as common as it was in them.
    """
    design = data.design
    labels = np.flatnonzero(shares).tolist()
    size = (math.perm if ordered else math.comb)(len(labels), count)
    limits.enforce("Sets of labels to meet", size, limits.LINEUPS, "Give `opponent` a table of rivals.")
    members = np.array(list(itertools.combinations(labels, count)), dtype=int).reshape(-1, count)
    without = (members != np.arange(len(shares))[:, None, None]).all(axis=-1)
    chances = without * shares[members].prod(axis=1)
    if np.allclose(shares, space_of(design).assigned.shares):
        met = without * _times_offered(data, members)
        seen = met.any(axis=1)
        if not all(map(looks_drawn, met[seen], chances[seen])) and not design_type(data).fixed:
            chances[seen] = met[seen]
    if len(alone := np.flatnonzero(own & ~chances.any(axis=1))):
        name = design.levels[str(design.labelled_by)][alone[0]]
        raise InputError(
            f"A task holds each level of {design.labelled_by!r} at most once, and {name!r} needs {count} of "
            "the others to meet, which `opponent` does not leave. Give it more labels, or a table of rivals."
        )
    orders = list(itertools.permutations(range(count))) if ordered else [range(count)]
    members = members[:, orders].reshape(-1, count)
    chances = own[:, None] * chances.repeat(len(orders), axis=1)
    used = chances.any(axis=0)
    return LineUps(members[used], chances[:, used] / np.where(own, chances.sum(axis=1), 1)[:, None])


def _times_offered(data: Conjoint, members: np.ndarray) -> np.ndarray:
    """``[label, set]``: the random tasks that had the label, and all of a set's `members` and one more."""
    rows = as_shown(data).rows
    places = label_places(data.tasks)[rows[randomised(data)[rows]]]
    offered = (places[..., None] == np.arange(len(space_of(data.design).applies))).any(axis=1)
    offered = offered[offered.sum(axis=1) == members.shape[1] + 1]
    offered, counts = np.unique(offered, axis=0, return_counts=True)
    return np.asarray((offered.T * counts) @ offered[:, members].all(axis=-1))
