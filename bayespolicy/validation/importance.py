"""Importance weights: how much likelier a task's profiles are under some policies than under the design."""

from typing import NamedTuple

import numpy as np

from bayespolicy.data.design import Design, space_of


class Side(NamedTuple):
    """Where one side's profiles come from: the policy (first) or the reference (second).

    Each is a mix of factored distributions, its parts, or after a primary resembles one.
    """

    ratios: np.ndarray  # [2, task, alternative]: the weights
    parts: np.ndarray  # [part, task, alternative]: those of each part
    moments: np.ndarray  # [part, part]: the mean product of two parts' weights, under the design
    mixtures: np.ndarray  # [2, part]

    @classmethod
    def of(cls, design: Design, cells: np.ndarray, shown: np.ndarray) -> "Side":
        """Draws from ``[2, cell]`` distributions, in ``[task, alternative, factor]`` tasks."""
        ratios = density_ratio(design, cells, shown)
        shares, assigned = space_of(design).assigned
        products = cells[:, None, None] * cells[:, None] * _inverse(assigned)
        moments = (products @ space_of(design).cell_blocks).prod(axis=-1) @ _inverse(shares)
        return cls(ratios, ratios, moments, np.eye(2))

    @classmethod
    def unchanging(cls, ratios: np.ndarray, moment: float) -> "Side":
        """One that has no policy, from its ``[task, alternative]`` weights and their mean square."""
        return cls(np.stack([ratios, ratios]), ratios[None], np.full((1, 1), moment), np.ones((2, 1)))

    def as_opponents(self) -> "Side":
        """With the weight, in each place, of all the task's other profiles."""
        others = self.ratios.shape[-1] - 1
        return Side(
            _of_the_others(self.ratios), _of_the_others(self.parts), self.moments**others, self.mixtures
        )


def fixed_rivals(design: Design, rivals: np.ndarray, shown: np.ndarray) -> Side:
    """Opponents that are given ``[rival, factor]`` profiles."""
    distinct, copies = np.unique(rivals, axis=0, return_counts=True)
    matches = (shown[..., None, :] == distinct).all(axis=-1)
    among_others = matches.sum(axis=1, keepdims=True) - matches
    weight = 1 / float(chance_in_any_order(design, rivals))
    return Side.unchanging(weight * (among_others == copies).all(axis=-1), weight)


def chance_in_any_order(design: Design, tasks: np.ndarray) -> np.ndarray:
    """The chance that independent draws give the profiles of some ``[..., profile, factor]`` tasks."""
    chances = space_of(design).cell_probabilities[space_of(design).cells_of(tasks)].prod(axis=-1)
    # A task of J profiles has J! orders, less those that only swap copies of one profile.
    same = (tasks[..., None, :] == tasks[..., None, :, :]).all(axis=-1)
    copies_so_far = np.tril(same).sum(axis=-1)
    return np.asarray((chances * np.arange(1, tasks.shape[-2] + 1) / copies_so_far).prod(axis=-1))


def density_ratio(design: Design, cells: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """Profiles' probabilities under some ``[..., cell]`` factored distributions, over those of the design."""
    space = space_of(design)
    shown = space.cells_of(levels)
    labels = space.labels_of(levels)
    ratios = cells[..., shown] * _inverse(space.assigned.cells)[labels[..., None], shown]
    return np.asarray(ratios.prod(axis=-1) * _inverse(space.assigned.shares)[labels])


def _inverse(probabilities: np.ndarray) -> np.ndarray:
    return np.divide(1, probabilities, out=np.zeros(probabilities.shape), where=probabilities > 0)


def _of_the_others(ratios: np.ndarray) -> np.ndarray:
    """For each of some ``[..., alternative]`` ratios, the product of the rest."""
    others = np.ones(ratios.shape)
    for shift in range(1, ratios.shape[-1]):
        others *= np.roll(ratios, shift, axis=-1)
    return others
