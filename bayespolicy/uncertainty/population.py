"""The respondents over whom a value is averaged, as a few agents with weights."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from bayespolicy._arrays import Array
from bayespolicy.inference.fitted import Fitted
from bayespolicy.models.regression import STAGE
from bayespolicy.programs.program import Agent, Params, Program
from bayespolicy.programs.quasirandom import normal_points
from bayespolicy.questions.people import Electorate


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Population:
    """Agents, and each electorate's weights on them."""

    agents: Agent  # stage, then type, then latent class
    rows: Agent  # respondents who differ in anything that the program uses, class membership included
    shares: Array  # [electorate, row]
    types: Array  # [row]: rows of one type predict alike, given their class
    classes: Array  # [electorate, class]
    stages: Array  # [electorate, stage]: one-hot
    sampled: bool = field(metadata={"static": True})  # the agents are a sample, and not all that there are

    @property
    def size(self) -> int:
        """The number of agents."""
        return len(self.agents.latent_class)

    def weights(self, program: Program, params: Params) -> Array:
        """``[electorate, agent]``. With latent classes they depend on the draw."""
        weights = self.shares[:, :, None] * self.classes[:, None, :]
        if program.discrete:
            weights *= program.class_probabilities(params, self.rows)
        count = self.size // (self.classes.shape[1] * self.stages.shape[1])
        weights = jnp.zeros((len(weights), count, weights.shape[2])).at[:, self.types].add(weights)
        weights = (self.stages[:, :, None, None] * weights[:, None]).reshape(len(weights), -1)
        return weights / weights.sum(axis=1, keepdims=True)


class Sample(NamedTuple):
    """One of the independent samples of a size."""

    size: int
    stream: int
    population: Population


@dataclass(frozen=True)
class Respondents:
    """The people of some electorates. With `staged`, each agent votes in an election and in a primary."""

    fit: Fitted
    electorates: Sequence[Electorate]
    staged: bool = False
    _built: dict[tuple[int, int], Population] = field(default_factory=dict, init=False)

    def __post_init__(self) -> None:
        self.fit.program.require_route()

    def population(self, most: int, stream: int = 0) -> Population:
        """The agents or, if there are more than `most` or a continuum, an even sample of that size."""
        if (most, stream) not in self._built:
            self._built[most, stream] = _population(self, most, stream)
        return self._built[most, stream]

    def sample(self, size: int, stream: int = 0) -> Sample:
        """A list is exact, and so is worth more than a sample: it may be four times as long."""
        return Sample(size, stream, self.population(size if self.fit.program.n_noise else 4 * size, stream))


def _population(respondents: Respondents, most: int, stream: int) -> Population:
    program = respondents.fit.program
    data = respondents.fit.data
    electorates = respondents.electorates
    staged = respondents.staged
    covariates = data.tasks.covariates
    names = list(dict.fromkeys([*program.outcome_covariates, *program.class_covariates]))
    examples, row = _distinct([covariates[name] for name in names], data.n_tasks)
    shares = np.stack([np.bincount(row, e.tasks) / e.tasks.sum() for e in electorates])
    columns = [covariates[name][examples] for name in program.outcome_covariates]
    first, types = _distinct(columns, len(examples))
    sampled = bool(program.n_noise) or len(first) > most
    noise = np.zeros((len(examples), 0))
    if sampled:
        rng = np.random.default_rng((respondents.fit.seed, 0, stream))
        twins = 2 if program.n_noise else 1  # opposite points share their covariates
        chance = shares.mean(axis=0)
        ticks = (np.arange(most // twins) + rng.random()) / (most // twins)
        picked = np.repeat(np.searchsorted(np.cumsum(chance) / chance.sum(), ticks, "right"), twins)
        counts = np.bincount(picked, minlength=len(chance))
        shares = shares[:, picked] / (counts if counts[chance > 0].all() else chance)[picked]
        examples = examples[picked]
        noise = normal_points(most, program.n_noise, rng)
        first = types = np.arange(most)
    stage, type_, latent_class = np.indices((1 + staged, len(first), program.n_classes)).reshape(3, -1)
    known = {name: covariates[name][examples[first[type_]]] for name in program.outcome_covariates}
    return Population(
        agents=Agent(known | ({STAGE: stage} if staged else {}), noise[first[type_]], latent_class),
        rows=Agent({name: covariates[name][examples] for name in names}, noise, np.zeros(len(examples), int)),
        shares=shares,
        types=types,
        classes=np.stack([electorate.classes for electorate in electorates]).astype(float),
        stages=np.eye(1 + staged)[[int(staged and electorate.primary) for electorate in electorates]],
        sampled=sampled,
    )


def _distinct(columns: Sequence[Array], size: int) -> tuple[np.ndarray, np.ndarray]:
    """One position for each distinct row of some columns, sorted, and each row's index among them."""
    code = np.zeros(size, dtype=np.int64)
    for column in columns:
        values, index = np.unique(column, return_inverse=True)
        code = np.unique(code * len(values) + index, return_inverse=True)[1]
    return np.unique(code, return_index=True)[1], code
