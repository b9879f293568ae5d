"""The people: whom a question is about, and who gets each group's policy."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from bayespolicy._errors import InputError, listing, quoted, require_choice, unknown
from bayespolicy._records import Record
from bayespolicy.data import limits
from bayespolicy.data.conjoint import population_weights, task_weights, tasks_among
from bayespolicy.data.labels import as_labels
from bayespolicy.inference.fitted import Fitted


class Electorate(NamedTuple):
    """Who takes part in one contest."""

    tasks: np.ndarray  # [task]: the weight of the respondent behind each
    classes: np.ndarray  # [class]: a multiplier for each latent class
    primary: bool = False


@dataclass(frozen=True, eq=False)
class People(Record):
    """The respondents over whom a value is averaged, and any groups into which they are split."""

    among: Mapping[str, Any] | None = None
    by: str | None = None
    assign: str | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.among, Mapping | None):
            raise InputError(f"`among` must be {{covariate: label}}, not {quoted(self.among)}.")
        if not isinstance(self.by, str | None):
            raise InputError(f"`by` must be the name of one covariate, not {quoted(self.by)}.")
        if self.by in (self.among or {}):
            raise InputError(f"{self.by!r} is in both `by` and `among`. Use one of them.")
        if self.assign is not None:
            if self.by is None:
                raise InputError(
                    "`assign` says who gets which group's policy. Give `by` too, or leave it out."
                )
            require_choice("`assign`", self.assign, ("covariates",))

    def group(self, label: str) -> "People":
        """The members of one group of `by`; without `by`, everybody."""
        return self if self.by is None else People({**(self.among or {}), self.by: label})

    def electorate(self, fit: Fitted) -> Electorate:
        """All of them together."""
        covariates = {}
        kept = np.ones(fit.program.n_classes)
        for name, wanted in (self.among or {}).items():
            labels = group_labels(fit, name)
            classes = latent_classes(fit, name)
            if not tells_apart(fit, name):
                used = dict.fromkeys([*fit.program.outcome_covariates, *fit.program.class_covariates])
                raise InputError(
                    f"The model ignores {name!r}, so all its groups would get the same answer. Fit a model "
                    f"that uses it, such as Logit(groups={name!r}). This one uses {listing(used)}."
                )
            if classes is None:
                covariates[name] = wanted
                continue
            for label in set(as_labels(wanted)) - set(labels):
                raise unknown(f"value of {name!r}", label, labels)
            kept = kept * np.isin(classes + 1, [int(label) for label in as_labels(wanted)])
        if not kept.any():
            raise InputError(f"No respondent matches {self.among!r}. Choose a wider group.")
        return Electorate(population_weights(fit.data) * tasks_among(fit.data, covariates), kept)

    def groups(self, fit: Fitted) -> dict[str, Electorate]:
        """Each group's members or, with `assign`, those whom covariates assign to it.

        Without `by`, the one group has an empty name.
        """
        everybody = self.electorate(fit)
        if self.by is None:
            return {"": everybody}
        labels = group_labels(fit, self.by, everybody.tasks)
        remedy = "Group its values first, or use `among`."
        limits.enforce(f"Groups of {self.by!r}", len(labels), limits.LEVELS, remedy)
        if self.assign is None:
            return {label: self.group(label).electorate(fit) for label in labels}
        classes = latent_classes(fit, self.by)
        if classes is None:
            raise InputError(
                f"`assign` places people in latent classes, such as a mixture's 'cluster', but {self.by!r} "
                "is a covariate, so everybody's group is known. Leave `assign` out."
            )
        chances = fit.membership("covariates").to_numpy()[fit.data.tasks.respondent]
        return {
            label: everybody._replace(tasks=everybody.tasks * chances[:, classes == k].sum(axis=1))
            for k, label in enumerate(labels)
        }


def latent_classes(fit: Fitted, name: str) -> np.ndarray | None:
    """If `name` is a discrete site of the respondents, its value (from 0) in each latent class."""
    sites = fit.program.discrete
    names = [site.name for site in sites]
    if name not in names:
        return None
    return np.indices([site.classes for site in sites])[names.index(name)].ravel()


def group_labels(fit: Fitted, name: str, weights: np.ndarray | None = None) -> tuple[str, ...]:
    """The groups of a covariate that have respondents, or the classes of a discrete site, numbered from 1."""
    classes = latent_classes(fit, name)
    if classes is not None:
        return tuple(str(value + 1) for value in range(classes.max() + 1))
    labels, index = fit.data.groups(name)
    totals = np.bincount(index, task_weights(fit.data) if weights is None else weights)
    return tuple(labels[i] for i in np.flatnonzero(totals))


def tells_apart(fit: Fitted, name: str) -> bool:
    """Whether the model's predictions depend on a covariate or a discrete site."""
    program = fit.program
    sites = [site.name for site in program.discrete]
    return name in (*program.outcome_covariates, *program.class_covariates, *sites)
