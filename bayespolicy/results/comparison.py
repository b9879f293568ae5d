"""Setting the Delta and posterior intervals against each other.

Two intervals disagree when their intersection is a small share of their union. Two modes are suspected
when the draws' bimodality coefficient, ``(skewness**2 + 1) / kurtosis``, is large.
"""

import numpy as np
import pandas as pd

from bayespolicy._errors import InputError, require_prob
from bayespolicy.inference.posterior import CLUSTERED
from bayespolicy.results.estimate_table import rows_of
from bayespolicy.results.tables import ResultTables, summaries

_OVERLAP = 0.75  # of the two intervals' union; they disagree if they share less
_NEGLIGIBLE = 1e-3  # a difference between probabilities
_EDGE = 0.02
_SKEW = 0.5
_BIMODAL = 0.6  # Sarle's coefficient, which is 1/3 for a normal distribution and 5/9 for a uniform one
_FEW_DRAWS = 200

_ADVICE = {
    "boundary": "A level of this factor is at or near 0 or 1, where the policy is not smooth. Use the "
    "posterior interval.",
    "several optima": "The draws settle on different optima, and the Delta method sees only one. Use the "
    "posterior interval, or raise the strength.",
    "optimism": "Each draw is optimised afresh, so the posterior of this value lies above the estimate, "
    "which tends to lie above the truth. Quote `summary('debiased')` instead.",
    "clustering": "The Delta covariance is clustered by respondent and the draws are not. Use the Delta "
    "interval, or refit with robust=True.",
    "skew": "The answer is far from linear in the parameters over their range. Use the posterior interval.",
    "few draws": "The posterior interval's ends are noisy. Refit with more draws.",
    "unknown": "Check the sampler and `result.warnings`, and use the wider interval.",
}


def compare_intervals(result: ResultTables, prob: float = 0.95) -> pd.DataFrame:
    """Set each Delta interval against the posterior one, flag where they disagree, and say why.

    Parameters
    ----------
    result
        What `optimize` or `minimax` returned.
    prob
        The probability of the intervals.

    Returns
    -------
    DataFrame
        One row for each row of every summary, indexed by ``(quantity, factor, level)``, after ``player`` or
        ``group`` if there is one. Beside the two intervals: ``sd_ratio`` (posterior over Delta), ``shift``
        (of the posterior mean from the estimate, in posterior standard deviations), ``overlap`` (the share of
        the intervals' union that is in both), ``disagree`` (the overlap is under 0.75, or there is no Delta
        interval), and its likely ``cause`` with some ``advice``. `plot_intervals` draws it.

    Examples
    --------
    >>> import bayespolicy as bp
    >>> result = bp.optimize(bp.fit(bp.datasets.candidates()), bp.KL(0.2))
    >>> bool(bp.compare_intervals(result).loc["policy", "disagree"].any())
    False
    """
    require_result(result)
    parts = []
    for quantity, table in summaries(result, require_prob(prob)).items():
        keys = table.index.to_frame(index=False).rename(columns={"quantity": "level"})
        keys = keys.assign(quantity=quantity, factor=keys.get("factor", ""))
        if result._split is not None and result._split not in keys:
            keys[result._split] = ""  # a game's value is neither player's
        draws = rows_of(table).estimates.draws
        table = table.drop(columns="reference", errors="ignore").reset_index(drop=True)
        parts.append(keys.join(_compared(result, table, keys, draws)))
    whole = pd.concat(parts, ignore_index=True)
    index = [name for name in ("quantity", result._split, "factor", "level") if name]
    whole = whole.astype({name: pd.CategoricalDtype(whole[name].unique()) for name in index}).set_index(index)
    whole.attrs = {"prob": prob}
    return whole


def require_result(result: object) -> None:
    """Refuse anything but a result."""
    if not isinstance(result, ResultTables):
        raise InputError(
            f"`result` must come from `optimize` or `minimax`, not be a {type(result).__name__}."
        )


def _compared(
    result: ResultTables, table: pd.DataFrame, keys: pd.DataFrame, draws: np.ndarray
) -> pd.DataFrame:
    lows, highs = (table[[f"delta_{end}", f"posterior_{end}"]].to_numpy() for end in ("low", "high"))
    union = highs.max(axis=1) - lows.min(axis=1)
    shared = highs.min(axis=1) - lows.max(axis=1)
    is_level = (keys["quantity"] != "value").to_numpy()
    still = union <= 1e-9 * np.abs(table["estimate"].to_numpy()) + 1e-12
    with np.errstate(all="ignore"):
        table["sd_ratio"] = (table["posterior_sd"] / table["delta_se"]).mask(still)
        table["shift"] = ((table["posterior_mean"] - table["estimate"]) / table["posterior_sd"]).mask(still)
        table["overlap"] = np.where(still, 1.0, np.maximum(shared, 0) / union)
    table["disagree"] = ~(table["overlap"] >= _OVERLAP) & ~(is_level & (union < _NEGLIGIBLE))

    skew = pd.DataFrame(draws).skew().to_numpy()
    kurtosis = pd.DataFrame(draws).kurt().to_numpy() + 3
    pinned = ((draws < 1e-12) | (draws > 1 - 1e-12)).mean(axis=0) > 0.02
    factors = [keys[name] for name in keys if name != "level"]  # a pinned level bends its factor's others
    pinned = pd.Series(pinned & ~still).groupby(factors).transform("any").to_numpy()
    near_edge = np.abs(table["estimate"].to_numpy() - 0.5) > 0.5 - _EDGE
    two_modes = ((skew**2 + 1) / kurtosis > _BIMODAL) & (kurtosis < 3)
    optimised = ~is_level & (keys["level"] != "recommended").to_numpy() & (result._split != "player")
    ratio = table["sd_ratio"].to_numpy()
    clustered = result.diagnostics["covariance"] in CLUSTERED and not result.settings["robust"]
    signs = {
        "several optima": two_modes & (result.diagnostics.get("starts", 2) > 1),
        "boundary": is_level & (pinned | near_edge),
        "optimism": optimised & (table["shift"].to_numpy() > 0.3),
        "skew": (np.abs(skew) > _SKEW) | two_modes,
        "clustering": clustered & (np.abs(np.log(np.maximum(ratio, 1e-9))) > 0.1),
        "few draws": np.full(len(table), len(draws) < _FEW_DRAWS),
    }
    on_edge = is_level & table["delta_se"].isna().to_numpy() & near_edge
    causes = np.where(on_edge, "boundary", np.select(list(signs.values()), list(signs), "unknown"))
    table["cause"] = np.where(table["disagree"], causes, "")
    return table.assign(advice=[_ADVICE.get(cause, "") for cause in table["cause"]])
