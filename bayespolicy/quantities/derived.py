"""`derive`: both intervals for any function of a fit's estimates.

The function is the user's own Python, so its Jacobian comes from central differences::

    ∂f/∂x ≈ (f(x + h) − f(x − h)) / 2h
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from bayespolicy._errors import InputError, WarningRecord, listing, quoted, require_prob
from bayespolicy._progress import progress_bar
from bayespolicy.results.estimate_table import EstimateTable, Rows, reported, rows_of, summary_of
from bayespolicy.uncertainty.estimates import Estimates, is_step, varies

_STEP = 1e-4  # h, in standard errors


def derive(
    function: Callable[..., Any], *tables: pd.DataFrame, prob: float = 0.95, progress: bool = True
) -> EstimateTable:
    """Both intervals for any function of some tables of estimates, such as a difference or a ratio.

    Estimates from one fit move together, so their own intervals do not say how sure a difference is. The
    function is run on the estimates, on each posterior draw, and on small changes for the Delta method.

    Parameters
    ----------
    function
        It gets a pandas Series for each table, with that table's index. It returns a number, a Series or a
        dict, whose labels become the rows.
    *tables
        Whole tables from one fit, as `evaluate`, `shares`, `price_curve`, `willingness_to_pay`,
        `best_profiles`, `score`, a model's effects, a ``summary`` or `derive` returned them. Those of a
        result or a table that was loaded go only with one another.
    prob
        The probability of the intervals.
    progress
        Show a progress bar on long steps.

    Returns
    -------
    DataFrame
        The columns of `Result.summary`, with the Delta interval on the plain scale. A single number has the
        row ``"value"``. A row that uses an estimate that has no Delta interval, or an unbounded interval, has
        the same.

    Examples
    --------
    >>> import bayespolicy as bp
    >>> fit = bp.fit(bp.datasets.candidates(), bp.models.Logit(groups="voter"), draws=200)
    >>> policies = bp.optimize(fit, by="voter").summary()
    >>> gap = bp.derive(lambda p: p["Blue"] - p["Red"], policies)
    >>> bool(gap.loc[("taxes", "Raise"), "delta_low"] > 0)
    True
    """
    require_prob(prob)
    if not callable(function) or not tables:
        raise InputError(
            "`derive` takes a function and then its tables, as in derive(lambda a, b: a - b, x, y)."
        )
    inputs = [rows_of(table) for table in tables]
    if len({rows.estimates.basis.origin for rows in inputs}) > 1:
        raise InputError(
            "These tables come from different fits, or some come from a file or a pickled result, so how "
            "their estimates move together is not known. Work them all out from one fit."
        )
    given = Estimates.joined([rows.estimates for rows in inputs])
    missing = np.isnan(given.draws) & ~np.isnan(given.value)
    with np.errstate(all="ignore"), progress_bar("Deriving", len(given.draws), progress) as bar:
        labelled = _Labelled(function, inputs, given.value)
        jacobian = _jacobian(labelled, given)
        draws = np.full((len(given.draws), len(labelled.value)), np.nan)
        failed = missing.any(axis=1) & missing[:, varies(given.draws)].all(axis=1)
        for number in np.flatnonzero(~failed):
            draws[number] = labelled(given.draws[number])
            bar.update()
    steps = is_step(jacobian, draws)
    uses = _uses(jacobian, steps)
    # pandas passes over what is missing, so a draw that lacks an entry could otherwise give a number.
    spoiled = failed[:, None] | ((uses @ missing.T).T > 0)
    warnings = list(_undefined(labelled, np.isnan(draws) & ~spoiled))
    draws[spoiled] = np.nan
    found = given.through(jacobian, labelled.value, draws).without_delta(steps | ~np.isfinite(labelled.value))
    summary = summary_of(found, labelled.index, prob)
    _inherit_unbounded(summary, tables, uses)
    return reported(summary, found, "derived", prob, warnings)


class _Labelled:
    """A user's function of Series, as a function from one array to another."""

    def __init__(self, function: Callable[..., Any], inputs: Sequence[Rows], estimate: np.ndarray) -> None:
        self.function = function
        # pandas warns of slow look-ups in an index whose labels are not numbered in the order of its rows.
        self.indexes = [_in_own_order(rows.index) for rows in inputs]
        self.ends = np.cumsum([len(index) for index in self.indexes])[:-1]
        first = self._series(estimate)
        self.index = first.index
        self.value = first.to_numpy(copy=True)

    def __call__(self, values: np.ndarray) -> np.ndarray:
        found = self._series(values)
        if found.index.equals(self.index):
            return found.to_numpy()
        if not found.index.is_unique or set(found.index) != set(self.index):
            raise InputError(
                f"`function` gave the rows {listing(self.index, 4)} at the estimate, and then "
                f"{listing(found.index, 4)}. It must give the same rows whatever the numbers are."
            )
        return found.reindex(self.index).to_numpy()

    def _series(self, values: np.ndarray) -> pd.Series:
        parts = np.split(values.copy(), self.ends)
        returned = self.function(*map(pd.Series, parts, self.indexes))
        if isinstance(returned, Real | np.bool_) or getattr(returned, "shape", None) == ():
            returned = {"value": returned}
        if isinstance(returned, Mapping | pd.Series) and len(returned):
            try:
                return pd.Series(returned).astype(float)
            except (TypeError, ValueError):
                pass
        raise InputError(
            f"`function` must return a number, or a Series or a dict of numbers, not {quoted(returned)}."
        )


def _in_own_order(index: pd.Index) -> pd.Index:
    if not isinstance(index, pd.MultiIndex):
        return index.copy()
    codes, levels = zip(*(index.get_level_values(i).factorize() for i in range(index.nlevels)), strict=True)
    return pd.MultiIndex(list(levels), list(codes), names=index.names)


def _jacobian(function: _Labelled, given: Estimates) -> sparse.csc_array:
    """``[output, entry]``. An entry that has no Delta error is moved too, to see which outputs use it."""
    spread = np.where(
        np.isnan(given.se), pd.DataFrame(given.draws).std().replace(0, np.nan).fillna(1), given.se
    )
    slopes = []
    for entry, step in enumerate(_STEP * spread):
        up, down = given.value.copy(), given.value.copy()
        up[entry] += step
        down[entry] -= step
        slope = np.zeros(len(function.value))
        if up[entry] > down[entry]:
            above, below = function(up), function(down)
            slope = np.where(above == below, 0, (above - below) / (up[entry] - down[entry]))
        slopes.append(sparse.csc_array(slope[:, None]))
    return sparse.hstack(slopes, format="csc")


def _uses(jacobian: sparse.csc_array, steps: np.ndarray) -> sparse.csr_array:
    """``[output, entry]``: 1 where an output depends on an entry. One of the `steps` may depend on any."""
    everything = sparse.csr_array(steps[:, None] * 1.0) @ sparse.csr_array(np.ones((1, jacobian.shape[1])))
    return sparse.csr_array((jacobian != 0) * 1.0 + everything)


def _undefined(function: _Labelled, undefined: np.ndarray) -> Iterator[WarningRecord]:
    counts = undefined.sum(axis=0) * ~np.isnan(function.value)
    if counts.any():
        yield WarningRecord(
            "failed_draws",
            f"`function` gave NaN for {listing(function.index[counts > 0], 4)} in up to {counts.max():,} of "
            f"{len(undefined):,} draws, and summaries leave them out. Make it defined for all values.",
        )


def _inherit_unbounded(summary: pd.DataFrame, tables: Sequence[pd.DataFrame], uses: sparse.csr_array) -> None:
    """If a figure could be anything, as a ratio whose denominator may be 0 can, so could its functions."""
    for ends in (["delta_low", "delta_high"], ["posterior_low", "posterior_high"]):
        given = np.concatenate([table.reindex(columns=ends).to_numpy() for table in tables])
        unbounded = uses @ (given == [-np.inf, np.inf]).all(axis=1) > 0
        summary.loc[unbounded, ends] = [-np.inf, np.inf]
    summary.loc[unbounded, ["posterior_mean", "posterior_sd"]] = np.nan
