"""A fit's parameters in readable form."""

import itertools
import math
from collections.abc import Mapping

import numpy as np
import pandas as pd

from bayespolicy.data.conjoint import Conjoint
from bayespolicy.inference.convergence import mixing
from bayespolicy.inference.derived import delta_method, deterministic_draws
from bayespolicy.inference.intervals import interval_table
from bayespolicy.inference.labels import Variable
from bayespolicy.inference.posterior import Gaussian, Posterior
from bayespolicy.models.protocol import Effect
from bayespolicy.programs.program import Program


def parameter_table(
    program: Program, posterior: Posterior, data: Conjoint, variables: Mapping[str, Variable], prob: float
) -> pd.DataFrame:
    """The table of `Fit.summary`. Respondents' own variables are left to `Fit.draws`."""
    from scipy import sparse

    gaussian = posterior.gaussian
    effects = program.model.effects(data.tasks)
    # A built-in model's effects say all that its deterministic sites could.
    recorded = [name for name, v in variables.items() if v.deterministic and not v.grows_with and not effects]
    derived = deterministic_draws(program, posterior, data, recorded, 0)
    delta = delta_method(program, gaussian, data, list(derived)) if gaussian and derived else {}
    coded = {effect.site for effect in effects.values()}
    coded |= {f"{name}_raw" for name in derived if _stands_for_raw(name, variables)}
    shared = {site.name for site in program.sites} & posterior.draws.keys()
    names = [*effects, *(name for name in variables if name in shared - coded or name in derived)]
    tables = []
    for name in names:
        terms = _terms(variables[name])
        effect = effects.get(name) or Effect(name, terms, sparse.eye_array(len(terms), format="csr"))
        if name in derived:
            draws = derived[name].reshape(*posterior.shape, -1).astype(float)
        else:
            draws = posterior.of_effect(effect)
        flat = draws.reshape(posterior.size, -1)
        if gaussian is None:
            estimate = flat.mean(axis=0)
            se = flat.std(axis=0, ddof=1) if len(flat) > 1 else np.full_like(estimate, np.nan)
        elif name in derived:
            estimate, se = delta[name]
            se = np.where((se == 0) & _varies(flat), np.nan, se)  # a step has no slope to go by
        else:
            estimate, se = _delta(effect, gaussian)
        index = pd.MultiIndex.from_product([[name], terms], names=["parameter", "term"])
        table = interval_table(index, estimate, se, flat, prob)
        if posterior.markov:
            table["r_hat"], table["ess"] = mixing(draws)
        tables.append(table[_distinct(variables[name], derived[name])] if name in derived else table)
    return pd.concat(tables)


def _terms(variable: Variable) -> list[str]:
    labels = [axis.labels or range(axis.size) for axis in variable.axes]
    return [", ".join(map(str, entry)) for entry in itertools.product(*labels)]


def _stands_for_raw(name: str, variables: Mapping[str, Variable]) -> bool:
    """Whether a site gives, under labels, what its namesake holds in contrasts that have none."""
    raw = variables.get(f"{name}_raw")
    return raw is not None and variables[name].labelled and not raw.labelled


def _distinct(variable: Variable, draws: np.ndarray) -> np.ndarray:
    """The entries to show: of a symmetric table, such as correlations, those of one triangle that vary."""
    square = variable.labelled and len(variable.axes) == 2 and len({a.labels for a in variable.axes}) == 1
    if not square or not np.allclose(draws, draws.swapaxes(-1, -2), rtol=1e-9, atol=1e-12):
        return np.ones(math.prod(variable.shape), dtype=bool)
    varies = _varies(draws.reshape(-1, *variable.shape).astype(float))
    return np.triu(varies | ~varies.any()).ravel()


def _varies(draws: np.ndarray) -> np.ndarray:
    return np.ptp(draws, axis=0) > 1e-12 * np.maximum(np.abs(draws).max(axis=0), 1e-3)


def _delta(effect: Effect, gaussian: Gaussian) -> tuple[np.ndarray, np.ndarray]:
    matrix = effect.matrix * (float(gaussian.estimate[effect.scale]) if effect.scale else 1.0)
    estimate = matrix @ np.ravel(gaussian.estimate[effect.site])
    if effect.site not in gaussian.sites:  # a scale, which the Delta method holds fixed
        return estimate, np.full_like(estimate, np.nan)
    earlier = gaussian.sites[: gaussian.sites.index(effect.site)]
    start = sum(np.size(gaussian.estimate[site]) for site in earlier)
    span = slice(start, start + matrix.shape[1])
    blocks = (matrix[first : first + 1024] for first in range(0, len(estimate), 1024))
    variance = [(rows * (rows @ gaussian.covariance[span, span])).sum(axis=1) for rows in blocks]
    return estimate, np.sqrt(np.maximum(np.concatenate(variance), 0))
