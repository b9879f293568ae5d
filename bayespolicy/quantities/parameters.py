"""A fit's parameters in readable form. Respondents' own variables are left to `Fit.draws`."""

import itertools
import math
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from scipy import sparse

from bayespolicy._errors import InputError, require_prob
from bayespolicy.inference.convergence import mixing
from bayespolicy.inference.derived import deterministic_draws, deterministic_jacobians
from bayespolicy.inference.fitted import Fitted
from bayespolicy.inference.labels import Variable, variables_of
from bayespolicy.inference.posterior import Gaussian, Labels
from bayespolicy.models.protocol import Effect
from bayespolicy.results.estimate_table import EstimateTable, reported, summary_of
from bayespolicy.uncertainty.agreement import Compared
from bayespolicy.uncertainty.engine import Quantity, estimate
from bayespolicy.uncertainty.estimates import Estimates, is_step, varies
from bayespolicy.uncertainty.plans import Check, Plan

Sites = dict[str, np.ndarray]  # [draw, term]


def parameter_table(fit: Fitted, prob: float) -> EstimateTable:
    """The table of `Fit.summary`."""
    require_prob(prob)
    if fit.numbering is not None:
        raise InputError(
            "The fit found the classes in another order than the truth's, and its sites cannot be put in "
            "that order. Score a question by class, such as `utilities`, in place of `summary`."
        )
    quantity = Parameters(fit)
    answer = estimate(quantity, "Summarising", progress=False)
    rows = [(name, term) for name in answer.draws for term in _terms(quantity.variables[name])]
    shown = np.concatenate([quantity.shown(name, draws) for name, draws in answer.draws.items()])
    estimates = answer.estimates[shown]
    summary = summary_of(estimates, pd.MultiIndex.from_tuples(rows, names=["parameter", "term"])[shown], prob)
    if fit.posterior.markov:
        summary["r_hat"], summary["ess"] = mixing(estimates.draws.reshape(*fit.posterior.shape, -1))
    return reported(summary, estimates, "parameters", prob, answer.warnings)


class Parameters(Quantity[None, Sites]):
    """A model's effects and its sites, which need no predictions and so no plan."""

    def __init__(self, fit: Fitted) -> None:
        self.fit = fit
        labels = fit.posterior.labels
        plain = (
            fit.program.model.keeps_contract and labels == Labels()
        )  # its effects have labels of their own
        self.variables = variables_of(fit.program, fit.data, labels, trace=False) if plain else fit.variables
        self.effects = fit.program.model.effects(fit.data.tasks)

    def trial(self, plans: Sequence[Plan], previous: None) -> tuple[None, Check]:
        return None, Check(plans[0], np.zeros(1))

    def in_draws(self, point: None, label: str, progress: bool) -> Sites:
        fit = self.fit
        posterior = fit.posterior
        # A built-in model's effects say all that its deterministic sites could.
        recorded = [
            n for n, v in self.variables.items() if v.deterministic and not v.grows_with and not self.effects
        ]
        derived = deterministic_draws(fit.program, posterior, fit.data, recorded, 0)
        coded = {effect.site for effect in self.effects.values()}
        coded |= {f"{name}_raw" for name in derived if _stands_for_raw(name, self.variables)}
        sampled = {site.name for site in fit.program.sites} & posterior.draws.keys() - coded
        draws = {name: posterior.of_effect(effect) for name, effect in self.effects.items()}
        for name in self.variables:
            if name in sampled or name in derived:
                draws[name] = derived[name] if name in derived else posterior.draws[name]
        return {name: values.reshape(posterior.size, -1).astype(float) for name, values in draws.items()}

    def estimates(self, point: None, draws: Sites) -> Estimates:
        fit = self.fit
        gaussian = fit.posterior.gaussian
        if gaussian is None:
            table = np.hstack(list(draws.values()))
            mean = pd.DataFrame(table).mean().to_numpy()  # without any draws that are NaN
            with np.errstate(invalid="ignore"):
                return Estimates(mean, (table - mean).T, table, fit.basis)
        derived = [name for name in draws if self._is_derived(name)]
        linearised = deterministic_jacobians(fit.program, gaussian, fit.data, derived) if derived else {}
        parts = []
        for name, values in draws.items():
            if name in linearised:
                value, jacobian = linearised[name]
                parts.append(
                    Estimates(value, jacobian, values, fit.basis).without_delta(is_step(jacobian, values))
                )
            else:
                effect = self.effects.get(name) or Effect(name, [], sparse.eye_array(values.shape[1]))
                held = np.full(values.shape[1], effect.site not in gaussian.sites)  # as a scale is
                parts.append(Estimates(*_linear(effect, gaussian), values, fit.basis).without_delta(held))
        return Estimates.joined(parts)

    def compared(self, point: None, estimates: Estimates) -> Compared:
        return Compared(estimates[np.isfinite(estimates.value)])  # a program may record an infinite bound

    def shown(self, name: str, draws: np.ndarray) -> np.ndarray:
        """A mask of a site's terms. Of a symmetric table, such as correlations, one triangle's that vary."""
        variable = self.variables[name]
        square = variable.labelled and len(variable.axes) == 2 and len({a.labels for a in variable.axes}) == 1
        if self._is_derived(name) and square:
            tables = draws.reshape(-1, *variable.shape)
            if np.allclose(tables, tables.swapaxes(1, 2), rtol=1e-9, atol=1e-12):
                return np.triu(varies(tables) | ~varies(tables).any()).ravel()
        return np.ones(math.prod(variable.shape), dtype=bool)

    def _is_derived(self, name: str) -> bool:
        return name not in self.effects and name not in self.fit.posterior.draws


def _terms(variable: Variable) -> list[str]:
    labels = [axis.labels or range(axis.size) for axis in variable.axes]
    return [", ".join(map(str, entry)) for entry in itertools.product(*labels)]


def _stands_for_raw(name: str, variables: Mapping[str, Variable]) -> bool:
    """Whether a site gives, under labels, what its namesake holds in contrasts that have none."""
    raw = variables.get(f"{name}_raw")
    return raw is not None and variables[name].labelled and not raw.labelled


def _linear(effect: Effect, gaussian: Gaussian) -> tuple[np.ndarray, sparse.csr_array]:
    """An effect's estimate, and its derivatives by all the Gaussian's entries."""
    matrix = sparse.csr_array(effect.matrix) * (
        float(gaussian.estimate[effect.scale]) if effect.scale else 1.0
    )
    count, size = matrix.shape
    width = len(gaussian.covariance)
    value = matrix @ np.ravel(gaussian.estimate[effect.site])
    if effect.site not in gaussian.sites:
        return value, sparse.csr_array((count, width))
    earlier = gaussian.sites[: gaussian.sites.index(effect.site)]
    start = sum(np.size(gaussian.estimate[site]) for site in earlier)
    return value, matrix @ sparse.eye_array(size, width, k=start, format="csr")
