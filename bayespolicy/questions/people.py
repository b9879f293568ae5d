"""Groups of respondents: whom a question is about, and who gets each group's policy."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from bayespolicy._errors import InputError, listing, quoted, require_choice, unknown
from bayespolicy.data import limits
from bayespolicy.data.conjoint import population_weights, task_weights, tasks_among
from bayespolicy.data.labels import as_labels
from bayespolicy.inference.fit import Fit
from bayespolicy.uncertainty.population import Electorate


def group_electorates(
    fit: Fit, among: Mapping[str, Any] | None, by: str, assign: str | None = None
) -> dict[str, Electorate]:
    """Each group's members or, with `assign`, those whom covariates assign to it."""
    if by in (among or {}):
        raise InputError(f"{by!r} is in both `by` and `among`. Use one of them.")
    everybody = electorate_among(fit, among)
    labels = group_labels(fit, by, everybody.tasks)
    limits.enforce(f"Groups of {by!r}", len(labels), limits.LEVELS, "Group its values first, or use `among`.")
    if assign is None:
        return {label: electorate_among(fit, {**(among or {}), by: label}) for label in labels}
    require_choice("`assign`", assign, ("covariates",))
    classes = latent_classes(fit, by)
    if classes is None:
        raise InputError(
            f"`assign` places people in latent classes, such as a mixture's 'cluster', but {by!r} is a "
            "covariate, so everybody's group is known. Leave `assign` out."
        )
    chances = fit.membership("covariates").to_numpy()[fit.data.tasks.respondent]
    return {
        label: everybody._replace(tasks=everybody.tasks * chances[:, classes == k].sum(axis=1))
        for k, label in enumerate(labels)
    }


def latent_classes(fit: Fit, name: str) -> np.ndarray | None:
    """If `name` is a discrete site of the respondents, its value (from 0) in each latent class."""
    sites = fit._program.discrete
    names = [site.name for site in sites]
    if name not in names:
        return None
    return np.indices([site.classes for site in sites])[names.index(name)].ravel()


def group_labels(fit: Fit, name: str, weights: np.ndarray | None = None) -> tuple[str, ...]:
    """The groups of a covariate that have respondents, or the classes of a discrete site, numbered from 1."""
    classes = latent_classes(fit, name)
    if classes is not None:
        return tuple(str(value + 1) for value in range(classes.max() + 1))
    labels, index = fit.data.groups(name)
    totals = np.bincount(index, task_weights(fit.data) if weights is None else weights)
    return tuple(labels[i] for i in np.flatnonzero(totals))


def tells_apart(fit: Fit, name: str) -> bool:
    """Whether the model's predictions depend on a covariate or a discrete site."""
    program = fit._program
    sites = [site.name for site in program.discrete]
    return name in (*program.outcome_covariates, *program.class_covariates, *sites)


def electorate_among(fit: Fit, among: Mapping[str, Any] | None) -> Electorate:
    """The respondents that a user's `among` names."""
    if among is not None and not isinstance(among, Mapping):
        raise InputError(f"`among` must be {{covariate: label}}, not {quoted(among)}.")
    covariates = {}
    kept = np.ones(fit._program.n_classes)
    for name, wanted in (among or {}).items():
        labels = group_labels(fit, name)
        classes = latent_classes(fit, name)
        if not tells_apart(fit, name):
            used = dict.fromkeys([*fit._program.outcome_covariates, *fit._program.class_covariates])
            raise InputError(
                f"The model ignores {name!r}, so all its groups would get the same answer. Fit a model that "
                f"uses it, such as Logit(groups={name!r}). This one uses {listing(used)}."
            )
        if classes is None:
            covariates[name] = wanted
            continue
        for label in set(as_labels(wanted)) - set(labels):
            raise unknown(f"value of {name!r}", label, labels)
        kept = kept * np.isin(classes + 1, [int(label) for label in as_labels(wanted)])
    if not kept.any():
        raise InputError(f"No respondent matches {among!r}. Choose a wider group.")
    return Electorate(population_weights(fit.data) * tasks_among(fit.data, covariates), kept)
