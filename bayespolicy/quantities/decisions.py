"""`decide`: what the posterior says about acting on a result."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import numpy as np
import pandas as pd

from bayespolicy._arrays import finite_rows, joined, n_numbers, repeated, take
from bayespolicy._errors import InputError, require_choice, require_prob, warn
from bayespolicy._progress import stage
from bayespolicy.data.design import space_of
from bayespolicy.inference.fit import Fit, fitted_of
from bayespolicy.policy.batches import map_rows
from bayespolicy.policy.expectation.averaged import Averaged
from bayespolicy.policy.kernels import prepare
from bayespolicy.quantities.arguments import refusing
from bayespolicy.quantities.policies.rebuilding import solved_again
from bayespolicy.quantities.policies.result import Result
from bayespolicy.quantities.policies.solution import PointEstimate
from bayespolicy.results.comparison import require_result
from bayespolicy.uncertainty.engine import computing
from bayespolicy.uncertainty.predictions import KEPT

_SAME_QUESTION = "It keeps to the result's own question. Give that to `optimize`, and pass the new result."


@dataclass(frozen=True, eq=False, repr=False)
class Decision:
    """What `decide` returns.

    Examples
    --------
    >>> import bayespolicy as bp
    >>> decision = bp.decide(bp.optimize(bp.fit(bp.datasets.candidates(), draws=200)))
    >>> list(decision.summary().columns)
    ['reference', 'recommended', 'favoured']
    """

    _result: Result
    _bayes: np.ndarray | None = field(kw_only=True)  # [part, cell]
    _regrets: Mapping[str, np.ndarray] = field(kw_only=True)  # [draw, part]

    def summary(self, quantity: str = "policy", prob: float = 0.95) -> pd.DataFrame:
        """A table of levels, or of regrets.

        Parameters
        ----------
        quantity
            ``"policy"``: each level's ``reference`` and ``recommended`` probability; ``favoured``, the
            posterior probability that the best policy gives it more than the reference does (NaN if `allow`
            fixes it); and, given the fit, ``bayes``, the policy that maximises the posterior mean objective.
            ``"regret"``: by how much each policy's objective falls short of each draw's best.
        prob
            The probability of the regret's interval.
        """
        require_choice("quantity", quantity, ("policy", "regret"))
        tail = (1 - require_prob(prob)) / 2
        return self._levels() if quantity == "policy" else self._regret(tail)

    def policy(self, of: str | None = None) -> dict[Any, dict[Any, float]]:
        """The policy that maximises the posterior mean objective, in the form of `Result.policy`."""
        if self._bayes is None:
            raise InputError("This policy needs the fit. Use `decide(result, fit)`.")
        return self._result._described(self._bayes, of)

    def __repr__(self) -> str:
        tables = [self.summary(), *([self.summary("regret")] if self._regrets else [])]
        return "\n\n".join(table.to_string(float_format="{:.4f}".format) for table in tables)

    def _levels(self) -> pd.DataFrame:
        table = self._result.summary()[["reference", "estimate"]].rename(columns={"estimate": "recommended"})
        draws = self._result.tree["posterior"]["policy"].to_numpy().reshape(-1, len(table))
        reference = table["reference"].to_numpy()
        above = pd.DataFrame(np.where(np.isnan(draws), np.nan, draws > reference + 1e-12)).mean().to_numpy()
        table["favoured"] = np.where(np.abs(reference - 0.5) < 0.5 - 1e-12, above, np.nan)
        if self._bayes is not None:
            table["bayes"] = (self._bayes @ space_of(self._result._cell_design).cell_levels).ravel()
        return table

    def _regret(self, tail: float) -> pd.DataFrame:
        if not self._regrets:
            raise InputError(
                "In a game a policy's shortfall depends on the other's response, so it has no one regret. "
                "See the exploitability in `result.diagnostics`."
            )
        groups = self._result._parts
        regrets = np.stack(list(self._regrets.values()), axis=-1)
        draws = pd.DataFrame(regrets.reshape(len(regrets), -1))
        columns = {
            "mean": draws.mean(),
            "sd": draws.std(),
            "low": draws.quantile(tail),
            "high": draws.quantile(1 - tail),
        }
        index = pd.MultiIndex.from_product([groups or [""], list(self._regrets)], names=["group", "policy"])
        table = pd.DataFrame(columns).add_prefix("posterior_")
        return table.set_axis(index if groups else index.droplevel(0))


@refusing(
    {
        ("penalty", "allow", "forbid", "budget", "reference"): _SAME_QUESTION,
        ("opponent", "with_none", "margin", "among", "by", "population", "respondents"): _SAME_QUESTION,
        ("prob",): "Give it to the decision's `summary`.",
    }
)
def decide(result: Result, fit: Fit | None = None, *, progress: bool = True) -> Decision:
    """How surely each level is favoured, the regret of the policy, and the best policy on average.

    Parameters
    ----------
    result
        What `optimize` or `minimax` returned.
    fit
        The fit behind it. With it comes the policy that maximises the posterior mean objective or, in a
        game, the equilibrium of that mean.
    progress
        Say what is being done during long steps.

    Examples
    --------
    >>> import bayespolicy as bp
    >>> fit = bp.fit(bp.datasets.candidates(), draws=200)
    >>> decision = bp.decide(bp.optimize(fit), fit)
    >>> bool(decision.summary().loc[("experience", "Governor"), "favoured"] > 0.9)
    True
    >>> recommended, bayes = decision.summary("regret")["posterior_mean"]
    >>> bool(bayes <= recommended)
    True
    """
    require_result(result)
    delta = result.tree["delta"]
    posterior = result.tree["posterior"]
    size = posterior.sizes["chain"] * posterior.sizes["draw"]
    best = posterior["objective"].to_numpy().reshape(size, -1)
    penalty = (delta["value"] - delta["objective"]).to_numpy().ravel()
    recommended = posterior["recommended"].to_numpy().reshape(size, -1)
    objectives = {"recommended": recommended - penalty}
    bayes = None
    if fit is not None:
        fitted = fitted_of(fit)
        with computing(fitted), stage("Optimising the posterior mean", progress):
            points = solved_again(result, fitted)
            own = np.split(result._policies, len(points))
            policies, leads = zip(*map(_best_on_average, points, own), strict=True)
        bayes = np.concatenate(policies)
        objectives["bayes"] = recommended + np.column_stack(leads)
    regrets = {name: np.maximum(best - each, 0) for name, each in objectives.items()}
    return Decision(result, _bayes=bayes, _regrets={} if result._split == "player" else regrets)


def _best_on_average(point: PointEstimate, recommended: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The ``[player, cell]`` solution of the posterior mean objective, and that objective in each draw.

    The value of the `recommended` policy is taken off it. A regret is far smaller than a value, and would be
    swamped by any error that the two policies' values share here but not in the result.
    """
    search = point.search
    predictor = point.setup.predictor
    state = jax.eval_shape(prepare, None, search.problem, point.predictions)["state"]
    stride = -(-predictor.fit.posterior.size * n_numbers(state) // KEPT)
    if stride > 1:
        text = f"To bound memory, the policy that is best on average rests on one draw in every {stride}."
        warn("thinned_draws", text)
    states = []
    for rows in predictor.chunks():
        some = take(rows, np.flatnonzero(finite_rows(rows))[::stride])
        if len(some["weights"]):
            states.append(map_rows(prepare, None, search.problem, some, search.batch)["state"])
    mean = replace(search, problem=search.problem._replace(rule=Averaged(search.problem.rule)), batch=1)
    row = repeated({"weights": np.ones(1), "state": joined(states)}, 1)
    starts = point.contenders if search.algorithm.searches else [search.reference]
    if search.algorithm.searches and not search.problem.contest.is_game:
        starts += [search.reference, *search.random_starts(4)]
    reached = [mean.run(row, start, point.strength, search.solver.steps) for start in starts]
    best = max(reached, key=lambda solutions: solutions.values.objective[0])
    if not best.residual[0] <= max(search.solver.tolerance, 1e-6):
        warn(
            "estimate_not_converged",
            f"The policy that is best on average did not converge (residual {best.residual[0]:.2g}). Solve "
            "with more steps in `solver=`, or raise the strength.",
        )
    held = joined(
        search.run(rows, best.policies[0], point.strength, 0, recommended=recommended)
        for rows in predictor.chunks()
    )
    return best.policies[0], held.values.objective - held.values.recommended
