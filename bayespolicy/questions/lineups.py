"""The sets of other labels that a profile meets in a labelled study, and how often."""

import itertools
import math
from typing import NamedTuple

import numpy as np

from bayespolicy._errors import InputError
from bayespolicy.data import limits
from bayespolicy.data.conjoint import as_shown, randomised
from bayespolicy.data.design import space_of
from bayespolicy.data.tasks import label_places
from bayespolicy.inference.fitted import Fitted
from bayespolicy.policy.contest import LineUps
from bayespolicy.readers.inferring.evidence import looks_drawn


class Offered(NamedTuple):
    """The labels of the random tasks that some people had."""

    labels: np.ndarray  # [task, label]: a mask
    weights: np.ndarray  # [task]

    @classmethod
    def to(cls, fit: Fitted, people: np.ndarray) -> "Offered":
        """For weights on the rows of a fit's frame. Cells that have no respondent are like the sample."""
        data = fit.data
        weights = people
        if fit.frame.stated:
            sample = fit.original.frame
            weights = fit.frame.carried_to(sample, people)
            weights = weights + round(people.sum() - weights.sum(), 9) * sample.weights
        rows = as_shown(data).rows
        rows = rows[randomised(data)[rows] & (weights[rows] > 0)]
        labels = np.arange(len(space_of(data.design).applies))
        return cls((label_places(data.tasks)[rows, :, None] == labels).any(axis=1), weights[rows])

    def size(self, usual: int) -> int:
        """The `usual` number of labels in a task or, if they never had so many, their own commonest."""
        sizes = np.bincount(self.labels.sum(axis=1), self.weights, usual + 1)
        return usual if sizes[usual] or not sizes.any() else int(sizes.argmax())

    def times(self, members: np.ndarray, most: float) -> np.ndarray:
        """``[label, set]``: the tasks that had the label, and all of a set's `members` and one more.

        They are scaled to their effective number, which is at `most` that of the distinct ones.
        """
        kept = self.labels.sum(axis=1) == members.shape[1] + 1
        offered, kind = np.unique(self.labels[kept], axis=0, return_inverse=True)
        weights = self.weights[kept] / (self.weights[kept].sum() or 1)
        counts = np.bincount(kind.ravel(), weights) * min(1 / (weights @ weights or 1), most)
        return np.asarray((offered.T * counts) @ offered[:, members].all(axis=-1))


def lineups_for(
    fit: Fitted, people: np.ndarray, shares: np.ndarray, own: np.ndarray, count: int, ordered: bool
) -> LineUps:
    """The sets of `count` other labels that each of the `own` ones meets before some `people`.

    A set's chance goes with the product of its labels' `shares`. If those are the design's, it is as common
    as it was in everybody's tasks, and then in these people's, where the tasks show that it was otherwise.
    """
    design = fit.data.design
    labels = np.flatnonzero(shares).tolist()
    size = (math.perm if ordered else math.comb)(len(labels), count)
    limits.enforce("Sets of labels to meet", size, limits.LINEUPS, "Give `opponent` a table of rivals.")
    members = np.array(list(itertools.combinations(labels, count)), dtype=int).reshape(-1, count)
    without = (members != np.arange(len(shares))[:, None, None]).all(axis=-1)
    chances = without * shares[members].prod(axis=1)
    if np.allclose(shares, space_of(design).assigned.shares):
        distinct = fit.data.counts.get("distinct_tasks") or np.inf
        for offered in (Offered.to(fit, fit.frame.weights), Offered.to(fit, people)):
            known = chances * np.take(offered.labels.any(axis=0), members).all(axis=1)
            chances = np.where(known.any(axis=1, keepdims=True), known, chances)
            met = without * offered.times(members, distinct)
            seen = met.any(axis=1)
            if not all(map(looks_drawn, met[seen], chances[seen])):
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
