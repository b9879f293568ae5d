"""A result's diagnostics in plain words."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from bayespolicy.data.log import counted
from bayespolicy.results.tables import ResultTables

_INTEGRATIONS = {
    "exact": "summed over every profile",
    "moments": "worked out from the mean and variance of the utilities",
    "nodes": "averaged over a fixed sample of profiles",
}


class Finding(NamedTuple):
    """One diagnostic: a line, and a paragraph that explains it."""

    topic: str
    brief: str
    meaning: str
    needs_care: bool = False


def findings(result: ResultTables) -> list[Finding]:
    """What bears on trusting a result. With groups, each figure is the least reassuring group's."""
    found = result.diagnostics
    listed = [_solver(found, int(result.tree["sample_stats"]["steps"].max())), _integration(result)]
    listed.append(_optimism(result))
    listed += _equilibrium(found) if result._split == "player" else _optima(found)
    listed += _budget(result)
    listed += _mean_field(found)
    if found["boundary"]:
        listed.append(
            Finding(
                "Boundary",
                f"{len(found['boundary'])} of the policy's probabilities are 0 or 1",
                "The Delta method assumes that an estimate can move either way, so it gives no interval for "
                "these levels. Use their posterior intervals.",
                needs_care=True,
            )
        )
    return listed


def _solver(found: Mapping[str, Any], steps: int) -> Finding:
    percent = np.floor(1000 * found["converged"]) / 10
    share = "every draw" if found["converged"] == 1 else f"{percent:g}% of draws"
    meaning = (
        "The problem is solved once for the estimate and again for each posterior draw. The residual is how "
        "far any probability would still move; near 0, the solver has finished."
    )
    if found["converged"] < 1:
        meaning += (
            " Draws that did not converge enter the posterior columns at their last step. Allow the solver "
            "more steps, or raise the strength."
        )
    if found["failed"]:
        meaning += f" {found['failed']:,} gave no number at all, and are left out."
    work = f"up to {counted(steps, 'step')}, residual {found['residual']:.1e}"
    brief = f"{share} converged ({found['solver']}; {work})"
    return Finding("Solver", brief, meaning, needs_care=found["converged"] < 1)


def _integration(result: ResultTables) -> Finding:
    found = result.diagnostics
    methods = dict.fromkeys(each["integration"] for each in found.get("groups", {"": found}).values())
    error = found["integration_error"]
    se = float(result.tree["posterior"]["value"].std(["chain", "draw"]).min())
    meaning = (
        "The value is an average over all the profiles that a policy can field. Here it was "
        f"{' or '.join(_INTEGRATIONS[method] for method in methods)}"
    )
    if not error and not found["policy_integration_error"]:
        return Finding("Integration", f"{found['integration']}, with no error", f"{meaning}, which is exact.")
    warned = any(warning.code == "integration_error" for warning in result.warnings)
    meaning += (
        ", and checked by an independent calculation. The error matters only if it comes near the "
        f"statistical uncertainty, which for the value is {se:.2g}."
    )
    if warned:
        meaning += " Here it does, so widen the intervals by that much, or raise the strength."
    brief = (
        f"{found['integration']} method; error about {error:.1e} in the value, "
        f"{found['policy_integration_error']:.1e} in the policy"
    )
    return Finding("Integration", brief, meaning, needs_care=warned)


def _optimism(result: ResultTables) -> Finding:
    optimism = result._debiased()["optimism"].to_numpy()
    meaning = "A policy that is chosen on the same answers that value it also profits from their noise. "
    if np.isnan(optimism).any():
        meaning += "How much could not be estimated here, and no row of the table of values allows for it."
        meaning += " Report the value from `cross_fit` instead."
        return Finding(
            "Optimism", "not estimated; `cross_fit` gives a held-out value", meaning, needs_care=True
        )
    meaning += (
        "The debiased value takes this off. It also undoes the priors' shrinkage, so it may lie on either "
        "side of `recommended`."
    )
    largest = optimism[np.abs(optimism).argmax()]
    return Finding("Optimism", f"{largest:z.2g}, which the debiased value allows for", meaning)


def _optima(found: Mapping[str, Any]) -> Iterator[Finding]:
    if found["local_optima"] > 1:
        yield Finding(
            "Local optima",
            f"{found['local_optima']} were found by search, and the best is reported",
            "Quite different policies can do almost equally well. A Delta interval describes only the "
            "neighbourhood of the best one, while the posterior allows for another taking its place.",
        )


def _budget(result: ResultTables) -> Iterator[Finding]:
    if "spending" not in result.diagnostics:
        return
    at_most = result.settings["budget"]["at_most"]
    for group, found in result.diagnostics.get("groups", {"": result.diagnostics}).items():
        share = found["draws_at_budget"]
        brief = f"{'binds' if found['budget_binds'] else 'does not bind'}; the policy spends "
        brief += f"{_amount(found['spending'])}, and {share:.0%} of draws spend the limit"
        meaning = "The budget bounds the policy's mean cost, so single profiles may cost more."
        if found["budget_multiplier"] > 0:
            brief += f"; multiplier {found['budget_multiplier']:.3g}"
            meaning += " The multiplier is what one more unit of budget would add to the objective."
        if found["reference_spending"] > at_most and not np.isclose(
            found["reference_spending"], at_most, 1e-9, 0
        ):
            meaning += (
                f" The reference spends {_amount(found['reference_spending'])}, which breaks the budget, "
                "so the gain over it may be negative."
            )
        yield Finding(f"Budget ({group})" if group else "Budget", brief, meaning)


def _amount(value: float) -> str:
    """To four figures, with no exponent."""
    return np.format_float_positional(round(value, 12) + 0.0, 4, fractional=False, trim="-")


def _equilibrium(found: Mapping[str, Any]) -> Iterator[Finding]:
    verdict = "found" if found["equilibrium"] else "NOT found"
    yield Finding(
        "Equilibrium",
        f"{verdict}; restricted exploitability {found['restricted_exploitability']:.1e} "
        f"(by {found['restricted_exploitability_method']})",
        "Restricted exploitability is the most that either player could gain, net of its penalty, by "
        "changing its own policy while the other stands still. At an equilibrium it is 0."
        + ("" if found["equilibrium"] else " Do not report these policies as one: raise the strength first."),
        needs_care=not found["equilibrium"],
    )
    yield Finding(
        "Best single profile",
        f"external exploitability {found['external_exploitability']:.3f} "
        f"(by {found['external_exploitability_method']})",
        "The most vote share that either player could add by always entering its one best profile, with no "
        "penalty. It is above 0 even at an equilibrium, and shows how much the penalty holds the players "
        "back. Where it comes from a search, which may miss the best profile, it is a lower bound.",
    )
    if "unrestricted_value" in found:
        yield Finding(
            "Unrestricted game",
            f"value {found['unrestricted_value']:.3f} (primal-dual gap {found['unrestricted_gap']:.1e})",
            "The value if each player could mix whole profiles freely, rather than one factor at a time.",
        )


def _mean_field(found: Mapping[str, Any]) -> Iterator[Finding]:
    if "mean_field_gap" in found:
        unless = "" if found["mean_field_bound_applies"] else " if payoffs are pairwise, which is not certain"
        yield Finding(
            "Mean-field gap",
            f"{found['mean_field_gap']:.1e} (by {found['mean_field_method']})",
            "A policy draws its factors independently. This is how much higher the objective could be if it "
            f"could also favour particular combinations of levels. The factored-policy approximation bound "
            f"(Jerzak, Chandra and Hazra 2026, Theorem A.3) is {found['mean_field_bound']:.2g}{unless}.",
        )
