"""What a fitted program's predictions allow: a utility scale, a link, a pairwise table, one order of a pair.

Nothing is taken on trust. Each shortcut is read off the predictions, and tried on random profiles. A
pairwise utility is fixed by its differences from one profile, the anchor ``a``::

    main[i]    = u(a with level i) − u(a)
    pair[i, j] = u(a with i and j) − u(a with i) − u(a with j) + u(a)

For a pair whose factors do not both apply to the anchor's label, ``a`` takes a label to which they do.
"""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import expit

from bayespolicy._arrays import Array, evenly_spaced
from bayespolicy._compile import compiled, double_precision
from bayespolicy._errors import InputError
from bayespolicy._interpolation import interpolated, pieces, stretched_grid, stretched_position
from bayespolicy.data.design import Design, space_of
from bayespolicy.data.frame import Frame
from bayespolicy.models.regression import STAGE
from bayespolicy.programs.index import indices, link_at
from bayespolicy.programs.program import Agent, Params, Program
from bayespolicy.programs.quasirandom import normal_points

_TRIALS = 1024  # random tasks on which a shortcut is tried
_AGENTS = 16
_MOST_AGENTS = 64  # where fewer would leave out some value of a covariate
_FEW_VALUES = 8  # a numeric covariate with no more may be a code for categories
_DECISIVE = 100.0  # a larger logit only says that a choice is certain, so it excuses no more rounding
_EXTRA_DRAWS = 24
_PROBES = 20_000
_CENTRAL = 32  # profiles whose mean index is the origin of a link
_LINK_POINTS = (65, 129, 257, 513)
_LINK_ERROR = 2e-6  # of the range of mean outcomes: what interpolating a link may cost
_OF_SPREAD = 0.25  # of the standard deviation over draws: what averaging a link over them may cost


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Link:
    """A score that is some function ``g`` of one utility, or of the difference between two.

    Utilities are on the scale of an index (see `programs.index`), less its mean over the `central` tasks.
    """

    dominator: int = field(metadata={"static": True})
    points: int = field(metadata={"static": True})  # at which ``g`` is tabulated
    pairs: str | None = field(metadata={"static": True})  # as in `Structure`, for this utility
    unit: Array  # of the stretched grid, which reaches eight times as far as any random task did
    central: Array  # [task, alternative, factor]: each shows one profile in all its places
    learned: bool = field(default=False, metadata={"static": True})  # ``g`` differs between draws

    def table(self, program: Program, params: Params, agents: Agent, origin: Array) -> Array:
        """``[agent, point]``: the link on its grid, given each agent's origin."""
        index = origin[:, None] + self.unit * stretched_grid(self.points)
        return link_at(program, params, agents, self.dominator, index)


@dataclass(frozen=True, eq=False)
class Trials:
    """The draws, agents and random tasks on which a program's shortcuts are tried."""

    program: Program
    draws: Sequence[Params]
    agents: Agent
    tasks: np.ndarray
    exhaustive: bool  # they show every allowed profile

    @cached_property
    def link(self) -> Link | None:
        """Any link of pairs or of single profiles. It is sought only when asked for."""
        program = self.program
        if program.model.has_one_form or not program.study_outcome.is_scalar or any(program.layout):
            return None  # the package's own models have no link but their likelihood's
        return _find_link(self)


class Structure(NamedTuple):
    """The shortcuts that hold."""

    symmetric: bool  # the order of the alternatives does not matter
    utility: bool  # a profile's utility, whoever it meets, gives every prediction
    pairs: str | None  # its interactions: "none", "shared" by all agents or "own"; None if beyond pairs
    spread: float  # the widest range of one respondent's utilities that was seen
    trials: Trials

    @property
    def link(self) -> Link | None:
        """A link under which the model has a utility, or a pairwise one, that it lacks on its own scale."""
        if self.pairs is not None or (self.utility and self.trials.program.outcome.compares):
            return None
        return self.trials.link


class Probes(NamedTuple):
    """Profiles that differ from the anchor (every factor's first level) in one factor, or in two."""

    singles: np.ndarray  # [probe, factor]; the first is the anchor itself
    doubles: np.ndarray
    single_index: np.ndarray  # [level]: its row of `singles`
    double_index: np.ndarray  # [level, level]: 1 + its row of `doubles`, or 0
    parents: np.ndarray  # [3, probe]: the last three terms of each double's `pair`, among all probes


@lru_cache(maxsize=8)
def probes(design: Design, sizes: tuple[int, ...] | None = None) -> Probes:
    """The profiles at which a pairwise utility is read. `sizes` replaces the factors' numbers of levels."""
    sizes = sizes or design.sizes
    factor = np.repeat(np.arange(len(sizes)), sizes)
    level = np.concatenate([np.arange(size) for size in sizes])
    moved = np.flatnonzero(level)
    singles = np.zeros((1 + len(moved), len(sizes)), dtype=np.int32)
    singles[1 + np.arange(len(moved)), factor[moved]] = level[moved]
    single_index = np.cumsum(level > 0) * (level > 0)
    left, right = (moved[side] for side in np.nonzero(factor[moved][:, None] < factor[moved]))
    double_index = np.zeros((len(level), len(level)), dtype=np.int32)
    double_index[left, right] = double_index[right, left] = 1 + np.arange(len(left))
    space = space_of(design)
    label = (space.applies[:, factor[left]] & space.applies[:, factor[right]]).argmax(axis=0)
    label *= (factor[left] != space.label) & (factor[right] != space.label)
    base = sum(sizes[: space.label or 0]) + label  # the label, among all levels
    sides = [np.where(label, len(moved) + double_index[base, x], single_index[x]) for x in (left, right)]
    doubles = singles[single_index[np.stack([left, right, base])]].sum(axis=0, dtype=np.int32)
    return Probes(singles, doubles, single_index, double_index, np.stack([*sides, single_index[base]]))


def interactions(parents: Array, singles: Array, doubles: Array) -> Array:
    """``[agent, double]``: the `pair` of each, from the utilities of the probes. It has `doubles`' agents."""
    xp = np if isinstance(doubles, np.ndarray) else jnp
    left, right, base = xp.hstack([singles[: len(doubles)], doubles])[:, parents].swapaxes(0, 1)
    return doubles - left - right + base


def all_cells(design: Design) -> np.ndarray:
    """``[profile, block]``: the cells of every allowed profile."""
    space = space_of(design)
    return np.concatenate([space.all_cells(used) for used in space.possible])


def anchored(program: Program, profiles: Array) -> Array:
    """Tasks in which each profile takes the first real place, and the anchor takes the others."""
    place = np.arange(len(program.layout)) == program.layout.index(False)
    return profiles[:, None, :] * place[:, None].astype(np.int32)


def utilities_of(program: Program, scores: Array) -> tuple[Array, Array]:
    """From the scores of `anchored` tasks: ``[..., task]`` utilities, and ``[...]`` that of "none"."""
    layout = program.layout
    own = layout.index(False)
    if program.outcome.is_scalar:  # a lone profile meets a "none" of utility 0
        return (scores - program.even) * (1 - 2 * own), 0 * scores[..., 0]
    none = layout.index(True) if True in layout else own
    base = next((place for place, is_none in enumerate(layout) if not is_none and place != own), none)
    return scores[..., own] - scores[..., base], scores[..., 0, none] - scores[..., 0, base]


def pairwise_table(design: Design, singles: Array, doubles: Array | None) -> tuple[Array, Any]:
    """``[agent, level]`` and ``[agent, level, level]`` such that utility is ``main·x + x'·pair·x / 2``.

    `doubles` may cover only the first agent, if all share its interactions, or be None if there are none.
    """
    plan = probes(design)
    main = singles[:, plan.single_index] - singles[:, :1] * (1 - 1 / len(design.sizes))
    if doubles is None:
        return main, None
    if not len(plan.doubles):  # at most one factor varies
        return main, np.zeros((len(doubles), *plan.double_index.shape))
    excess = interactions(plan.parents, singles, doubles)
    return main, excess[:, np.maximum(plan.double_index - 1, 0)] * (plan.double_index > 0)


def representative_rows(draws: Params, finite: np.ndarray, count: int) -> np.ndarray:
    """Evenly spaced draws, and more until every parameter that ever varies does so among them.

    A shortcut can hold in most draws and fail in a few when parameters switch on and off, as under a
    spike-and-slab prior.
    """
    rows = list(finite[evenly_spaced(len(finite), count)])
    flat = [values.reshape(len(values), -1) for values in draws.values()]
    for _ in range(_EXTRA_DRAWS):
        still = [values[:, (values[rows] == values[rows[0]]).all(axis=0)] for values in flat]
        news = np.sum([(values != values[rows[0]]).sum(axis=1) for values in still], axis=0)[finite]
        if not news.any():
            break
        rows.append(finite[news.argmax()])
    return np.array(rows)


def find_structure(
    program: Program, people: Frame, draws: Sequence[Params], staged: bool = False
) -> Structure:
    """Try each shortcut, for some draws and agents. With `staged`, each task's stage is set from outside."""
    design = program.design
    rng = np.random.default_rng(0)
    real = np.flatnonzero(np.logical_not(program.layout))
    if not len(real):
        raise InputError("Most tasks hold no profile, only 'none'. Check the `none` argument of the reader.")
    # Even shares, so that rare levels are tried as often as common ones.
    tasks = space_of(design).sample(
        rng, (_TRIALS, len(program.layout)), np.ones(len(space_of(design).cell_probabilities))
    )
    exhaustive = design.n_profiles <= _TRIALS * len(real)
    if exhaustive:  # a table that fits these then hides no rare interaction
        task, place = np.divmod(rng.permutation(_TRIALS * len(real))[: design.n_profiles], len(real))
        tasks[task, real[place]] = space_of(design).levels_of(all_cells(design))
    rotated = tasks.copy()
    rotated[:, real] = tasks[:, np.roll(real, 1)]
    profiles = tasks[:, real].reshape(-1, len(design.factors))
    agents = _trial_agents(program, people, rng, staged)
    levels = np.concatenate([tasks, rotated, anchored(program, _with_probes(design, profiles))])
    scores = _for_draws(Program.scores, program, draws, agents, levels)
    finite = np.isfinite(scores[:, :, : 2 * _TRIALS]).reshape(len(draws), -1).all(axis=1)
    if not finite.any():
        raise InputError(
            "The program predicts NaN or infinity for some allowed profiles. Make it finite for all."
        )
    direct, turned, anchored_scores = np.split(scores[finite], [_TRIALS, 2 * _TRIALS], axis=2)
    trials = Trials(program, list(itertools.compress(draws, finite)), agents, tasks, exhaustive)
    same = _comparison(np.clip(direct, -_DECISIVE, _DECISIVE) if program.link == "logit" else direct)

    if program.outcome.is_scalar:
        symmetric = len(real) == 1 or same(direct + turned, 2 * program.even)
    else:
        symmetric = same(turned[..., real], direct[..., np.roll(real, 1)])
    utilities, none = utilities_of(program, anchored_scores)
    whole = np.broadcast_to(none[..., None, None], (*direct.shape[:3], len(program.layout))).copy()
    whole[..., real] = utilities[..., : len(profiles)].reshape(*direct.shape[:3], len(real))
    spread = float(np.ptp(whole, axis=(2, 3)).max())
    if not same(program.outcome.predictor(whole) + program.even, direct):
        return Structure(symmetric, False, None, spread, trials)
    return Structure(True, True, _pairs(design, profiles, utilities, same), spread, trials)


def _with_probes(design: Design, profiles: np.ndarray) -> np.ndarray:
    """Some profiles and, unless they are too many, the probes."""
    contrasts = np.array(design.sizes) - 1
    if contrasts.sum() ** 2 - contrasts @ contrasts > 2 * _PROBES:
        return profiles
    return np.concatenate([profiles, probes(design).singles, probes(design).doubles])


def _for_draws(function: Callable[..., Array], program: Program, draws: Sequence[Params], *rest: Any) -> Any:
    """``function(program, draw, *rest)`` for each draw."""
    fixed = {name: value for name, value in draws[0].items() if all(d[name] is value for d in draws)}
    with double_precision():
        if fixed and len(fixed) < len(draws[0]):  # the draws share most of the work, such as an encoder's
            stacked = {name: np.stack([d[name] for d in draws]) for name in draws[0].keys() - fixed}
            return np.asarray(compiled(_together, static=(0, 1))(function, program, fixed, stacked, *rest))
        return np.stack([compiled(function, static=(0,))(program, params, *rest) for params in draws])


def _together(
    function: Callable[..., Array], program: Program, fixed: Params, draws: Params, *rest: Any
) -> Any:
    return jax.vmap(lambda params: function(program, {**fixed, **params}, *rest))(draws)


def _comparison(values: np.ndarray) -> Callable[..., bool]:
    """Whether two arrays are the same, but for the rounding of numbers of this size."""
    return partial(np.allclose, rtol=0, atol=1e-7 * max(float(np.abs(values).max()), 1e-6))


def _find_link(trials: Trials) -> Link | None:
    """The last index that is a utility, or the difference of two, so that it takes in any scale."""
    program = trials.program
    tasks = trials.tasks
    profiles = tasks.reshape(-1, tasks.shape[-1])
    central = np.repeat(tasks[:_CENTRAL, :1], tasks.shape[1], axis=1)
    levels = np.concatenate([tasks, central, anchored(program, _with_probes(program.design, profiles))])
    found = np.moveaxis(_for_draws(indices, program, trials.draws, trials.agents, levels), -1, 0)
    for dominator, index in enumerate(found):
        if not np.isfinite(index).all() or not np.ptp(index, axis=-1).any():
            continue
        origin = index[..., _TRIALS : _TRIALS + _CENTRAL].mean(axis=-1, keepdims=True)
        direct, _, utilities = np.split(index - origin, [_TRIALS, _TRIALS + _CENTRAL], axis=-1)
        same = _comparison(direct)
        met = utilities[..., : len(profiles)].reshape(*direct.shape, -1)
        if not same(program.outcome.predictor(met), direct):
            continue
        pairs = _pairs(program.design, profiles, utilities, same)
        if pairs is None and not program.outcome.is_pair:  # a lone profile's score is a utility already
            continue
        link = Link(dominator, _LINK_POINTS[-1], pairs, np.abs(direct).max() / 2, central)
        tables = _for_draws(_link_table, program, trials.draws, trials.agents, link)
        # A pair of log probabilities has the right difference, but fails here, since it is not free to shift.
        if points := _points_needed(program, link, tables, direct, found[0][..., :_TRIALS]):
            return replace(link, points=points, learned=not _comparison(tables)(tables, tables[:1]))
    return None


def _link_table(program: Program, params: Params, agents: Agent, link: Link) -> Array:
    origin = indices(program, params, agents, link.central)[..., link.dominator].mean(axis=-1)
    return link.table(program, params, agents, origin)


def _points_needed(
    program: Program, link: Link, tables: np.ndarray, x: np.ndarray, scores: np.ndarray
) -> int | None:
    """The fewest points from which ``[draw, agent, point]`` tables give the outcomes of the random tasks.

    Their mean must do so too, on average over the draws. It does not if the link hides an unidentified scale.
    The mean index need do so only roughly, since a curved link parts it from the mean score.
    """
    mean = expit if program.link == "logit" else np.asarray

    def error(tables: np.ndarray, x: np.ndarray, scores: np.ndarray) -> np.ndarray:
        polynomials = pieces(mean(tables).reshape(-1, tables.shape[-1]), np)
        position = stretched_position(x.reshape(-1, _TRIALS) / link.unit, tables.shape[-1], np)
        return np.asarray(interpolated(polynomials, position, np).reshape(x.shape) - mean(scores))

    tolerance = _LINK_ERROR * np.ptp(mean(scores))
    if not np.isfinite(tables).all():
        return None
    averaged = np.broadcast_to(tables.mean(axis=0), tables.shape)
    bias = np.abs(error(averaged, x, scores).mean(axis=0)).mean()
    of_means = np.abs(error(*(values.mean(axis=0) for values in (tables, x, scores)))).mean()
    spread = mean(scores).std(axis=0).mean()
    if bias > tolerance + _OF_SPREAD * spread or of_means > tolerance + spread:
        return None
    for points in _LINK_POINTS:
        if np.abs(error(tables[..., :: (link.points - 1) // (points - 1)], x, scores)).max() <= tolerance:
            return points
    return None


def _pairs(design: Design, profiles: np.ndarray, utilities: Array, same: Callable[..., bool]) -> str | None:
    """`Structure.pairs`, from the ``[draw, agent, profile]`` utilities of random profiles `_with_probes`."""
    if utilities.shape[-1] == len(profiles):
        return None
    utility, *at_probes = np.split(utilities, len(profiles) + np.array([0, len(probes(design).singles)]), -1)
    singles, doubles = (np.concatenate(values) for values in at_probes)
    main, pair = pairwise_table(design, singles, doubles)
    pair = pair.reshape(len(utility), -1, *pair.shape[1:])
    pairs = "none" if same(pair, 0) else "shared" if same(pair, pair[:, :1]) else "own"
    onehot = np.eye(len(design.labels))[profiles + design.offsets[:-1]].sum(axis=1)
    tables = pair if pairs == "own" else pair[:, :1]
    quadratic = [[np.einsum("nl,nl->n", onehot @ table, onehot) for table in draw] for draw in tables]
    rebuilt = (main @ onehot.T).reshape(utility.shape) + np.array(quadratic) / 2
    return pairs if same(rebuilt, utility) else None


def _trial_agents(program: Program, people: Frame, rng: np.random.Generator, staged: bool) -> Agent:
    columns = {name: people.covariates[name] for name in program.outcome_covariates}
    distinct = (
        np.unique(np.column_stack(list(columns.values())), axis=0, return_index=True)[1] if columns else [0]
    )
    rows = rng.permutation(distinct)
    first = np.zeros(len(rows), dtype=bool)
    if not program.model.has_one_form:  # a user's program may take another form for a few respondents
        for name, values in columns.items():
            first[_covering(values[rows], name in people.categories)] = True
    most = _AGENTS if first.sum() <= _AGENTS else _MOST_AGENTS
    count = most if program.n_noise else min(len(rows), most)
    rows = np.resize(np.concatenate([rows[first], rows[~first]]), count)
    variants = program.n_classes * (1 + staged)
    covariates = {name: np.repeat(values[rows], variants) for name, values in columns.items()}
    variant = np.tile(np.arange(variants), count)
    if staged:
        covariates[STAGE] = variant // program.n_classes
    noise = np.repeat(normal_points(count, program.n_noise, rng), variants, axis=0)
    return Agent(covariates, noise, variant % program.n_classes)


def _covering(values: Array, categorical: bool) -> np.ndarray:
    """A position of each of a covariate's values or, if they are many numbers, of the two extremes."""
    positions = np.unique(values, return_index=True)[1]
    return positions if categorical or len(positions) <= _FEW_VALUES else positions[[0, -1]]
