"""What an outcome program sees."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from bayespolicy._arrays import Array
from bayespolicy._errors import InputError, listing
from bayespolicy.data.design import Design, space_of
from bayespolicy.data.labels import number_of
from bayespolicy.data.outcomes import OutcomeKind, kind_of

_ARRAYS = ("levels", "is_none", "respondent", "_available", "_shown", "_exact")  # all by task
_NAMED = ("covariates", "responses")  # mappings of such arrays
_STRUCTURE = ("design", "n_respondents", "offers_none", "_declared_kind", "_varying", "_rating_unit")
_RESPONSES = "responses of the study"
_ENOUGH_TASKS = 100_000  # to tell which task is the most usual
STATUS_QUO = "{} (status quo)"  # names the covariate that holds a status quo's own level of a factor
OWN = "bayespolicy.own {}"  # and, from that name, the person's own where a question has replaced it


class OptionalArrays(NamedTuple):
    """Each is None in a study that has no use for it."""

    available: Array | None  # `Tasks.available`; None if all alternatives are
    shown: Array | None  # `Tasks.shown`; None if no factor is hidden
    exact: Array | None  # [task, alternative, numeric factor]; None if all values are those of their levels


class UnknownResponseError(InputError):
    """A program asked for a response that its tasks lack."""

    name: str


class _Explained(dict[str, Any]):
    """A dictionary that explains a missing key."""

    def __init__(self, entries: Mapping[str, Any], what: str, remedy: str) -> None:
        super().__init__(entries)
        self.what = what
        self.remedy = remedy

    def __missing__(self, name: str) -> Any:
        text = f"The model asks for {name!r}, which is not among the {self.what}: {listing(self)}. "
        if self.what != _RESPONSES:
            raise InputError(text + self.remedy.format(name=name))
        error = UnknownResponseError(text + self.remedy)
        error.name = name
        raise error


@jax.tree_util.register_pytree_node_class
@dataclass(frozen=True, eq=False, repr=False)
class Tasks:
    """The profiles shown in each task, and who saw them: the first argument of an outcome program.

    Attributes
    ----------
    design : Design
    size : int
        The number of tasks.
    levels : int array [task, alternative, factor]
        Each level's index within its factor; 0 in a "none" option, in padding, and for a factor that is
        hidden or does not apply to the alternative's label.
    onehot : float array [task, alternative, level]
        All factors' levels side by side, in design order; zero in those cases and in an unavailable
        alternative. But a status quo whose levels differ between respondents has them here.
    numeric : mapping of float arrays [task, alternative]
        Each numeric factor's exact value, in its own units; 0 wherever `onehot` is. For a value that lies
        between levels, `levels` and `onehot` give the nearest.
    is_none : bool array [task, alternative]
    available : bool array [task, alternative]
        False for the padding of a task with fewer alternatives, and for what a ranking has already placed.
    shown : bool array [task, factor]
        False for a factor that a task hides.
    offers_none : bool
        Whether the study has a "none" option. Unlike ``is_none.any()``, a program can branch on it.
    covariates : mapping of arrays [task]
        Floats for a numeric covariate, else indices into ``categories[name]``.
    respondent_covariates : mapping of arrays [respondent]
        Those covariates that are constant within respondents.
    categories : mapping of tuples of str
    responses : mapping of float arrays [task, alternative]
        Other answers about each profile, which a program may only observe. They are NaN where there is none.
    respondent : int array [task]
    n_respondents : int

    Examples
    --------
    >>> import bayespolicy as bp
    >>> tasks = bp.datasets.candidates().tasks
    >>> tasks.onehot.shape == (tasks.size, 2, len(tasks.design.labels))
    True
    """

    design: Design
    levels: Array
    is_none: Array
    covariates: Mapping[str, Array]
    categories: Mapping[str, tuple[str, ...]]
    respondent: Array
    n_respondents: int
    offers_none: bool | None = None
    _declared_kind: OutcomeKind | None = None  # a study sets it
    _available: Array | None = None  # see `OptionalArrays`
    _shown: Array | None = None
    _varying: frozenset[str] = frozenset()  # covariates that differ within a respondent, kept for tracing
    _exact: Array | None = None
    _rating_unit: float = field(default=1.0, kw_only=True)  # a study sets it: see `rating_unit`
    responses: Mapping[str, Array] = field(default_factory=dict, kw_only=True)

    def __post_init__(self) -> None:
        if self.offers_none is None:
            object.__setattr__(self, "offers_none", bool(self.is_none.any()))
        remedy = "Pass it to the reader in `covariates`. Only a covariate that is not numeric has categories."
        for name in ("covariates", "categories"):
            object.__setattr__(self, name, _Explained(getattr(self, name), f"{name} of the study", remedy))
        remedy = "Pass it to the reader in `responses`."
        object.__setattr__(self, "responses", _Explained(self.responses, _RESPONSES, remedy))

    @property
    def size(self) -> int:
        """The number of tasks."""
        return int(self.levels.shape[0])

    @property
    def available(self) -> Array:
        """``[task, alternative]``: whether an alternative could be chosen."""
        return np.ones(self.is_none.shape, dtype=bool) if self._available is None else self._available

    @property
    def shown(self) -> Array:
        """``[task, factor]``: whether a task shows a factor."""
        everything = np.ones((self.size, len(self.design.factors)), dtype=bool)
        return everything if self._shown is None else self._shown

    @property
    def respondent_covariates(self) -> Mapping[str, Array]:
        """``[respondent]`` values of the covariates that are constant within respondents."""
        if isinstance(self.respondent, np.ndarray):
            own = np.zeros(self.n_respondents, dtype=int)  # one task of each respondent
            own[self.respondent] = np.arange(self.size)
            found = {
                name: values[own]
                for name, values in self.covariates.items()
                if not isinstance(values, np.ndarray)
                or np.array_equal(values[own][self.respondent], values, equal_nan=True)
            }
        else:
            row = jnp.zeros(self.n_respondents, dtype=int).at[self.respondent].max(jnp.arange(self.size))
            found = {name: jnp.asarray(values)[row] for name, values in self.covariates.items()}
        return _Explained(
            {name: found[name] for name in found if name not in self._varying},
            "covariates that are constant within respondents",
            "Pass it to the reader in `covariates`. If it changes between a respondent's tasks, read it from "
            "`tasks.covariates`.",
        )

    @property
    def onehot(self) -> Array:
        """``[task, alternative, level]``. Built on demand: it is many times the size of `levels`."""
        sizes = self.design.sizes
        factor = np.repeat(np.arange(len(sizes)), sizes)
        level = np.concatenate([np.arange(size) for size in sizes])
        hot = (self.levels[..., factor] == level) & ~self.is_none[..., None]
        space = space_of(self.design)
        if not space.applies.all():
            hot = hot & space.applying(self.levels)[..., factor]
        for name, own in status_quo(self).items():
            if name in self.design.numeric:
                own = abs(own[:, None] - np.array(self.design.numeric[name])).argmin(axis=1)
            held = (own[:, None] == level) & (factor == self.design.factor_index(name))
            hot = hot | (held[:, None] & _status_quo_has(self, name)[..., None])
        if self._available is not None:
            hot = hot & self._available[..., None]
        if self._shown is not None:
            hot = hot & self._shown[:, None, factor]
        return hot.astype(float) if isinstance(hot, np.ndarray) else jnp.asarray(hot, dtype=float)

    @property
    def numeric(self) -> Mapping[str, Array]:
        """``[task, alternative]`` exact values of the numeric factors."""
        values = numeric_values(self)
        found = {}
        for n, factor in enumerate(self.design.numeric):
            exact = values[..., n]
            if factor in (own := status_quo(self)):
                exact = _where(self.is_none, own[factor][:, None], exact)
            found[factor] = _where(holds_factor(self, factor), exact, 0.0)
        return _Explained(found, "numeric factors", "Pass numeric=[{name!r}] to the reader, or to `Design`.")

    def take(self, rows: Any) -> "Tasks":
        """Some of the tasks. Respondents keep their numbers."""
        return jax.tree.map(lambda values: values[rows], self)

    def tree_flatten(self) -> tuple[tuple[Any, ...], tuple[Any, ...]]:
        """Split into arrays and the structure on which compiled code depends."""
        arrays = {name: getattr(self, name) for name in _ARRAYS}
        arrays |= {name: dict(getattr(self, name)) for name in _NAMED}
        structure = {name: getattr(self, name) for name in _STRUCTURE}
        # JAX sorts a dictionary's keys, and these must keep their order.
        order = tuple((name, tuple(arrays[name])) for name in _NAMED)
        return (arrays,), (tuple(structure.items()), tuple(self.categories.items()), order)

    @classmethod
    def tree_unflatten(cls, structure: tuple[Any, ...], arrays: tuple[Any, ...]) -> "Tasks":
        """The inverse of `tree_flatten`."""
        settings, categories, order = structure
        (named,) = arrays
        ordered = {name: {key: named[name][key] for key in keys} for name, keys in order}
        return cls(**named | ordered, **dict(settings), categories=dict(categories))

    def __repr__(self) -> str:
        return (
            f"Tasks({self.size:,} of {self.levels.shape[1]} alternatives, {self.n_respondents:,} respondents)"
        )


def outcome_kind(tasks: Tasks) -> OutcomeKind:
    """What sort of answer the tasks ask for."""
    return tasks._declared_kind or kind_of(tasks.levels.shape[1])


def rating_unit(tasks: Tasks) -> float:
    """The power of ten by which a study's ratings are larger than those of a scale from 1 to 7; else 1."""
    return tasks._rating_unit


def optional_arrays(tasks: Tasks) -> OptionalArrays:
    """The arrays that only some studies need. Unlike their values, which are None is known when tracing."""
    return OptionalArrays(tasks._available, tasks._shown, tasks._exact)


def usual_layout(tasks: Tasks) -> tuple[bool, ...]:
    """Which alternatives of the most usual task are "none"."""
    codes = np.where(tasks.available, tasks.is_none, -1)[:_ENOUGH_TASKS]
    if outcome_kind(tasks).is_ranking:  # only a ranking's first choice has all its alternatives
        fewer = np.diff((codes >= 0).sum(axis=1)) == -1
        same = ~np.diff(tasks.levels[:_ENOUGH_TASKS], axis=0).any(axis=(1, 2))
        codes = codes[np.append(True, ~(fewer & same))]
    sizes = (codes >= 0).sum(axis=1)
    patterns, counts = np.unique(codes[sizes == np.bincount(sizes).argmax()], axis=0, return_counts=True)
    return tuple(bool(code) for code in patterns[counts.argmax()] if code >= 0)


def numeric_values(tasks: Tasks) -> Array:
    """``[task, alternative, numeric factor]``, with no meaning where a profile has no such value."""
    return space_of(tasks.design).values_of(tasks.levels) if tasks._exact is None else tasks._exact


def status_quo_covariates(design: Design) -> dict[str, str]:
    """The names of those that a study may have, each with its factor."""
    return {STATUS_QUO.format(factor): factor for factor in design.factors}


def status_quo(tasks: Tasks) -> dict[str, Array]:
    """``[task]``, by factor: the levels or exact values of a "none" option that has its own."""
    factors = status_quo_covariates(tasks.design) if tasks.offers_none else {}

    def held(name: str) -> Array:
        values: Array = tasks.covariates[name]
        is_grouped = name in tasks.categories and OWN.format(name) not in tasks.covariates
        if factors[name] in tasks.design.numeric and is_grouped:  # a model has made groups of the numbers
            xp: Any = np if isinstance(values, np.ndarray) else jnp
            values = xp.asarray(list(map(number_of, tasks.categories[name])))[values]
        return values

    return {factor: held(name) for name, factor in factors.items() if name in tasks.covariates}


def personal(covariates: Mapping[str, Array], name: str) -> Array:
    """A covariate that tastes go with. They stay as they were when people are given another status quo."""
    return covariates.get(OWN.format(name), covariates[name])


def holds_factor(tasks: Tasks, factor: str) -> Array:
    """``[task, alternative]``: whether an available profile or status quo shows a factor."""
    f = tasks.design.factor_index(factor)
    space = space_of(tasks.design)
    holds = (
        ~tasks.is_none if space.applies[:, f].all() else ~tasks.is_none & space.applying(tasks.levels)[..., f]
    )
    if space.lacks_values(factor):
        holds = holds & (tasks.levels[..., f] < len(space.numeric[factor]))
    if factor in status_quo(tasks):
        holds = holds | _status_quo_has(tasks, factor)
    return holds & tasks.available & tasks.shown[:, f, None]


def _status_quo_has(tasks: Tasks, factor: str) -> Array:
    """``[task, alternative]``: its place, unless its own label is one to which the factor does not apply."""
    has = tasks.is_none
    own_label = status_quo(tasks).get(str(tasks.design.labelled_by))
    if own_label is not None:
        for label in space_of(tasks.design).labels_without(factor):
            has = has & (own_label != label)[:, None]
    return has


def shows_factor(tasks: Tasks, factor: str) -> Array:
    """``[task, alternative]``: whether an alternative is an available profile that shows a factor."""
    return holds_factor(tasks, factor) & ~tasks.is_none


def label_places(tasks: Tasks) -> np.ndarray:
    """``[task, alternative]`` labels. "None" comes after them all, and what is not offered is -1."""
    space = space_of(tasks.design)
    return np.where(
        tasks.available, np.where(tasks.is_none, len(space.applies), space.labels_of(tasks.levels)), -1
    )


def labels_keep_their_places(tasks: Tasks) -> bool:
    """Whether a labelled study has each label in one place of all its tasks."""
    if tasks.design.labelled_by is None or not outcome_kind(tasks).compares:
        return False
    places = label_places(tasks)
    return all(
        (places == label).any(axis=0).sum() <= 1 for label in range(len(space_of(tasks.design).applies))
    )


def _where(mask: Array, chosen: Array, otherwise: Array | float) -> Array:
    xp: Any = np if all(isinstance(x, np.ndarray | float) for x in (mask, chosen, otherwise)) else jnp
    found: Array = xp.where(mask, chosen, otherwise)
    return found


def is_between_levels(tasks: Tasks, factor: str) -> bool:
    """Whether a factor is numeric, and some profile's value is not that of its level."""
    if tasks._exact is None or factor not in tasks.design.numeric:
        return False
    at_level = np.take(
        (*tasks.design.numeric[factor], 0), tasks.levels[..., tasks.design.factor_index(factor)]
    )
    return bool((tasks.numeric[factor] != at_level)[shows_factor(tasks, factor)].any())


def rows_by_respondent(tasks: Tasks) -> tuple[np.ndarray, np.ndarray]:
    """``[respondent, slot]`` rows, padded with repeats to the busiest one's, and which are no repeats."""
    counts = np.bincount(tasks.respondent, minlength=tasks.n_respondents)[:, None]
    slots = np.arange(counts.max())
    places = np.cumsum(counts, axis=0) - counts + np.minimum(slots, counts - 1)
    return np.argsort(tasks.respondent, kind="stable")[places], slots < counts
