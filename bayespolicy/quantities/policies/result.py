"""`Result`: what `optimize` and `minimax` return."""

from collections.abc import Sequence
from os import PathLike
from typing import TYPE_CHECKING

import pandas as pd
import xarray as xr

from bayespolicy._errors import warn_all
from bayespolicy._files import require_html, write_bytes
from bayespolicy._progress import stage
from bayespolicy.inference.fit import Fit, fitted_of
from bayespolicy.inference.fitted import Fitted
from bayespolicy.quantities.policies.rebuilding import solved_again
from bayespolicy.results.storage import as_json
from bayespolicy.results.supplement import SUPPLEMENT
from bayespolicy.results.tables import ResultTables
from bayespolicy.results.text import as_text
from bayespolicy.uncertainty.agreement import DISAGREEMENTS
from bayespolicy.uncertainty.engine import computing
from bayespolicy.uncertainty.estimates import Estimates

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class Result(ResultTables):
    """A policy and its value, each with Delta-method and posterior uncertainty.

    Attributes
    ----------
    tree : xarray.DataTree
        Everything that the result holds.
    diagnostics : mapping
        Convergence, the integration error and the certificates.
    warnings : tuple of str
        What was said while fitting and solving.
    settings : mapping
        The model and the arguments that gave it.
    design : Design

    Examples
    --------
    >>> import bayespolicy as bp
    >>> result = bp.optimize(bp.fit(bp.datasets.candidates(), draws=200))
    >>> list(result.summary("value").index)
    ['optimum', 'recommended', 'gain', 'objective']
    >>> result.diagnostics["converged"]
    1.0
    """

    def __init__(
        self, tree: xr.DataTree, *, _fit: Fitted | None = None, _estimates: Estimates | None = None
    ) -> None:
        super().__init__(tree, _estimates)
        self._fit = _fit  # for the report

    def plot(
        self,
        kind: str = "policy",
        *,
        of: str | Sequence[str] | None = None,
        factors: Sequence[str] | None = None,
        prob: float | None = None,
        ax: "Axes | None" = None,
    ) -> "Figure":
        """Draw the result. Save the figure with its ``savefig``, as PNG, PDF or SVG.

        Parameters
        ----------
        kind
            ``"policy"``: each level's probability, with both intervals and the reference. For three or more
            groups of a numeric covariate, it is drawn along that scale, unless `of` or `ax` is given. For a
            game also ``"nominee"`` (entrants against nominees), ``"responses"`` (best-response curves),
            ``"convergence"`` (the solver's path) and ``"elections"`` (by who won each primary).
        of
            For ``"policy"`` and ``"nominee"``: the players or groups to show. By default all, up to eight.
        factors
            For those and ``"responses"``: the factors to show, in this order.
        prob
            For ``"policy"`` and ``"nominee"``: the probability of the intervals, by default 0.95.
        ax
            Axes to draw on, which then hold all that would have had a panel each. By default a new figure,
            which pyplot does not manage.

        Examples
        --------
        >>> import bayespolicy as bp
        >>> result = bp.optimize(bp.fit(bp.datasets.candidates(), draws=200))
        >>> [text.get_text() for text in result.plot(factors=["party"]).axes[0].get_yticklabels()]
        ['party', 'Blue', 'Red']
        """
        from bayespolicy.display.results import plot_result

        return plot_result(self, kind, ax, of=of, factors=factors, prob=prob)

    def report(self, path: str | PathLike[str], fit: Fit | None = None, *, progress: bool = True) -> None:
        """Write the report: one HTML file that needs nothing else. The write is atomic.

        The best single profiles, the other strengths, the factors' effects and a market's shares come from
        the fit. The first report works them out, and the result keeps them, also when it is saved.

        Parameters
        ----------
        path
            The file to write.
        fit
            The fit behind a result that was saved or pickled before its first report. Without it, the page
            of such a result says what it lacks.
        progress
            Say what is being done during long steps.
        """
        from bayespolicy.display.report import page, pictures

        require_html(path)
        fitted = None if fit is None else fitted_of(fit)
        if fitted is not None:
            with computing(fitted), stage("Checking the fit against the result", progress):
                solved_again(self, fitted)
        self._supplement(fitted, progress)
        write_bytes(page(self, pictures(self)).encode(), path)

    def _supplement(self, fit: Fitted | None, progress: bool) -> None:
        """Add to the tree what the report needs of a given fit or, if that is not there yet, of its own."""
        from bayespolicy.quantities.policies.supplement import supplement_of

        if fit is None and SUPPLEMENT not in self.tree.attrs:
            fit = self._fit
        if fit is not None:
            with stage("Working out the report's tables", progress):
                self.tree.attrs[SUPPLEMENT] = as_json(supplement_of(self, fit))

    def __reduce__(self) -> tuple[type, tuple[xr.DataTree]]:
        """As when it is saved: a fit is large, and a user's program may not pickle."""
        return Result, (self.tree,)

    def __repr__(self) -> str:
        return as_text(self)

    def _repr_html_(self) -> str:
        from bayespolicy.display.report import fragment

        return fragment(self)


def figures_of(result: Result) -> pd.DataFrame:
    """Its policies and its values, as one table whose rows are numbered."""
    return pd.concat([result.summary(), result.summary("value")], ignore_index=True)


def finished(fit: Fitted, tree: xr.DataTree, estimates: Estimates) -> Result:
    """A new result, once the warnings that its fit has not raised already have been."""
    result = Result(tree, _fit=fit, _estimates=estimates)
    # A missing value misleads nobody, and the two intervals, which stand side by side in every table,
    # routinely differ in a small study. The result records and prints these without raising them.
    quiet = {"debiased_unavailable", *DISAGREEMENTS}
    warn_all(
        warning for warning in result.warnings[len(fit.posterior.warnings) :] if warning.code not in quiet
    )
    return result
