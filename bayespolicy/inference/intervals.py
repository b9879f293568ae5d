"""The table that sets Delta and posterior intervals side by side."""

import warnings

import numpy as np
import pandas as pd
from scipy.special import expit, logit, ndtri

from bayespolicy._errors import require_prob


def interval_table(
    index: pd.Index,
    estimate: np.ndarray,
    se: np.ndarray,
    draws: np.ndarray,
    prob: float,
    probability: np.ndarray | bool = False,
) -> pd.DataFrame:
    """One row per entry, from its estimate, its standard error and its ``[draw, entry]`` draws.

    Entries marked as a `probability` get their Delta interval on the logit scale. Draws that are NaN
    are passed over; the caller reports them.
    """
    tail = (1 - require_prob(prob)) / 2
    reach = np.array([[-1.0], [1.0]]) * -ndtri(tail) * se
    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # an entry with no usable draw is NaN
        curved = expit(logit(estimate) + reach / (estimate * (1 - estimate)))
        low, high = np.where(probability & (se > 0), curved, estimate + reach)
        quantile = np.nanquantile if np.isnan(draws).any() else np.quantile
        posterior_low, posterior_high = quantile(draws, [tail, 1 - tail], axis=0)
        columns = {
            "estimate": estimate,
            "delta_se": se,
            "delta_low": low,
            "delta_high": high,
            "posterior_mean": np.nanmean(draws, axis=0),
            "posterior_sd": np.nanstd(draws, axis=0, ddof=1),
            "posterior_low": posterior_low,
            "posterior_high": posterior_high,
        }
    return pd.DataFrame(columns, index=index)
