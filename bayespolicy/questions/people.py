"""The people: whom a question is about, and who gets each group's policy."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from bayespolicy._errors import InputError, listing, quoted, require_choice, unknown, warn_all
from bayespolicy._records import Record
from bayespolicy.data import limits
from bayespolicy.data.conjoint import Conjoint, sample_frame
from bayespolicy.data.frame import RESPONDENT, Frame, distinct_rows
from bayespolicy.data.labels import as_labels, as_list
from bayespolicy.data.status_quos import require_given
from bayespolicy.data.tasks import status_quo_covariates
from bayespolicy.inference.audience import for_known, for_population
from bayespolicy.inference.fitted import Fitted
from bayespolicy.readers.population import read_population, require_table
from bayespolicy.readers.table import Source

Population: TypeAlias = Source
"""A table of cells, or the path of one."""


class Electorate(NamedTuple):
    """Who takes part in one contest."""

    weights: np.ndarray  # [row] of the fit's frame
    classes: np.ndarray  # [class]: a multiplier for each latent class
    primary: bool = False


@dataclass(frozen=True, eq=False)
class People(Record):
    """Those over whom a value is averaged, and any groups into which they are split.

    Its methods take the fit that `fit_for` gives.
    """

    among: Mapping[str, Any] | None = None
    by: str | Sequence[str] | None = None
    assign: str | None = None
    population: Population | Frame | None = None  # a `Frame` once it has been `read`
    respondents: str = "new"

    def __post_init__(self) -> None:
        if not isinstance(self.among, Mapping | None):
            raise InputError(f"`among` must be {{covariate: label}}, not {quoted(self.among)}.")
        object.__setattr__(self, "among", with_lists(self.among))
        names = self.splitters if isinstance(self.by, str | list | tuple | None) else [self.by]
        if not all(isinstance(name, str) for name in names) or len(set(names)) < len(names):
            raise InputError(
                f"`by` must name a covariate, or list several, each once, not {quoted(self.by)}."
            )
        object.__setattr__(self, "by", names if len(names) > 1 else next(iter(names), None))
        for name in set(names) & set(self.among or ()):
            raise InputError(f"{name!r} is in both `by` and `among`. Use one of them.")
        if self.assign is not None:
            if not isinstance(self.by, str):
                raise InputError(
                    "`assign` says who gets which group's policy. Give `by` too, with one name, or leave it "
                    "out."
                )
            require_choice("`assign`", self.assign, ("covariates",))
        require_table(self.population)
        require_choice("respondents", self.respondents, ("new", "known"))

    @property
    def splitters(self) -> list[str]:
        """The names in `by`."""
        return [self.by] if isinstance(self.by, str) else list(self.by or ())

    @property
    def named(self) -> list[str]:
        """Those in `by` and in `among`."""
        return [*self.splitters, *(self.among or ())]

    def read(self, data: Conjoint) -> "People":
        """The same, with any population's table read in a study's coding. It can then be saved."""
        if isinstance(self.population, Frame | None):
            return self
        named = [name for name in self.named if isinstance(name, str)]
        return replace(self, population=read_population(self.population, sample_frame(data), named))

    def fit_for(self, fit: Fitted) -> Fitted:
        """A fit whose frame holds these people."""
        fit = for_known(fit.original) if self.respondents == "known" else fit.original
        cells = self.read(fit.data).population
        if not isinstance(cells, Frame):
            return fit
        for name in self.named:
            if name not in {*cells.covariates, *fit.frame.covariates} and latent_classes(fit, name) is None:
                raise InputError(
                    f"{name!r} is neither a column of `population` nor one of the study's covariates, "
                    f"{listing(fit.data.tasks.covariates)}. Add it to one of them."
                )
        fit, warnings = for_population(fit, cells, self.named)
        warn_all(warnings)
        return fit

    def electorate(self, fit: Fitted) -> Electorate:
        """All of them together."""
        require_given(fit.data, self.named)
        has_own = bool(fit.program.continuous or fit.program.discrete)
        assert bool(fit.frame.stated) == (self.population is not None), "the fit is not from `fit_for`"
        assert (RESPONDENT in fit.frame.covariates) == (self.respondents == "known" and has_own)
        covariates = {}
        kept = np.ones(fit.program.n_classes)
        for name, wanted in (self.among or {}).items():
            labels = group_labels(fit, name)
            if self.respondents == "new" and len(labels) > 1 and not tells_apart(fit, name):
                raise InputError(
                    f"The model ignores {name!r}, and its groups differ in nothing that the model reads, so "
                    f"all would get the same answer. {serving(fit, [name])}"
                )
            classes = latent_classes(fit, name)
            if classes is None:
                covariates[name] = wanted
                continue
            for label in set(as_labels(wanted)) - set(labels):
                raise unknown(f"value of {name!r}", label, labels)
            kept = kept * np.isin(classes + 1, [int(label) for label in as_labels(wanted)])
        if not kept.any():
            raise InputError(f"No respondent matches {self.among!r}. Choose a wider group.")
        return Electorate(fit.frame.weights * fit.frame.among(covariates), kept)

    def split(self, fit: Fitted) -> dict[str, "People"]:
        """The members of each group that has any, by its name. Without `by`, the one name is empty."""
        if self.by is None:
            return {"": self}
        sites = {
            name: group_labels(fit, name) for name in self.splitters if latent_classes(fit, name) is not None
        }
        seen = {name: fit.frame.groups(name) for name in self.splitters if name not in sites}
        rows = np.flatnonzero(self.electorate(fit).weights)
        examples = rows[distinct_rows([index[rows] for _, index in seen.values()], len(rows))[0]]
        classes = list(itertools.product(*sites.values()))
        require_few_groups(self.splitters, len(examples) * len(classes))
        groups = {}
        for row, latent in itertools.product(examples, classes):
            values = {name: labels[index[row]] for name, (labels, index) in seen.items()}
            values |= dict(zip(sites, latent, strict=True))
            name = ", ".join(values[name] for name in self.splitters)
            if name in groups:
                raise InputError(f"Two groups would be called {name!r}. Take the commas out of their labels.")
            groups[name] = replace(self, among={**(self.among or {}), **values}, by=None, assign=None)
        return groups

    def groups(self, fit: Fitted) -> dict[str, Electorate]:
        """Each group's members or, with `assign`, those whom covariates assign to it."""
        groups = self.split(fit)
        if self.assign is None:
            return {name: group.electorate(fit) for name, group in groups.items()}
        classes = latent_classes(fit, self.splitters[0])
        if classes is None:
            raise InputError(
                f"`assign` places people in latent classes, such as a mixture's 'cluster', but {self.by!r} "
                "is a covariate, so everybody's group is known. Leave `assign` out."
            )
        everybody = self.electorate(fit)
        chances = _membership(fit)
        return {
            name: everybody._replace(weights=everybody.weights * chances[:, classes == k].sum(axis=1))
            for k, name in enumerate(groups)
        }


def with_lists(chosen: Any) -> Any:
    """``{name: label or labels}``, with any several labels in a list, which a saved record gives back."""
    if not isinstance(chosen, Mapping):
        return chosen
    return {
        name: labels if pd.api.types.is_scalar(labels) else as_list(labels) for name, labels in chosen.items()
    }


def latent_classes(fit: Fitted, name: str) -> np.ndarray | None:
    """If `name` is a discrete site of the respondents, its value (from 0) in each latent class."""
    sites = fit.program.discrete
    names = [site.name for site in sites]
    if name not in names:
        return None
    return np.indices([site.classes for site in sites])[names.index(name)].ravel()


def group_labels(fit: Fitted, name: str) -> tuple[str, ...]:
    """The groups of a covariate that have people, or the classes of a discrete site, numbered from 1."""
    classes = latent_classes(fit, name)
    if classes is not None:
        return tuple(str(value + 1) for value in range(classes.max() + 1))
    labels, index = fit.frame.groups(name)
    return tuple(labels[i] for i in np.flatnonzero(np.bincount(index, fit.frame.weights)))


def tells_apart(fit: Fitted, name: str) -> bool:
    """Whether the groups of a covariate or a discrete site differ in something that the model reads."""
    frame = fit.frame
    if name in fit.program.read_covariates or latent_classes(fit, name) is not None:
        return True
    _, group = frame.groups(name)
    _, kind = frame.distinct(fit.program.read_covariates)
    examples, both = distinct_rows([group, kind], len(group))
    if_independent = np.bincount(group, frame.weights)[group] * np.bincount(kind, frame.weights)[kind]
    return not np.allclose(np.bincount(both, frame.weights), if_independent[examples], rtol=1e-9, atol=0)


def serving(fit: Fitted, names: Sequence[str]) -> str:
    """In words: what to do about some covariates that the model ignores."""
    program = fit.original.program
    ignored = [name for name in names if name in fit.data.tasks.covariates]
    if not ignored:
        return "Fit a model that reads the covariates in which they differ."
    read = set(fit.data.tasks.covariates).difference(status_quo_covariates(fit.data.design))
    wanted = [*(name for name in program.read_covariates if name in read), *ignored]
    regression = "Logit" if program.study_outcome.is_choice else "Linear"
    models = f"{regression}(groups={ignored[0]!r}) or " * (len(ignored) == 1) + f"Hierarchical({wanted!r})"
    known = " Or ask about the respondents themselves, with respondents='known'." * bool(program.continuous)
    return f"Fit a model that uses {listing(ignored)}, such as {models}.{known}"


def _membership(fit: Fitted) -> np.ndarray:
    """``[row, class]``: the chances that their covariates give the people of a fit's frame."""
    study = fit.original
    names = study.program.class_covariates
    if not fit.frame.stated or not names:
        rows = fit.data.tasks.respondent if names else np.zeros(len(fit.frame.weights), dtype=int)
        return study.membership("covariates").to_numpy()[rows]
    examples, rows = fit.frame.distinct(names)
    given = {name: fit.frame.covariates[name][examples] for name in names}
    labelled = {
        n: np.array(fit.frame.categories[n])[x] if n in fit.frame.categories else x for n, x in given.items()
    }
    return study.membership(pd.DataFrame(labelled)).to_numpy()[rows]


def require_few_groups(names: Sequence[str], count: int) -> None:
    """Refuse more groups than can each get an answer."""
    remedy = "Group its values first, or use `among`."
    limits.enforce(f"Groups of {listing(names)}", count, limits.GROUPS, remedy)
