"""`Fit`: a program, a study and a posterior."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from os import PathLike
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayespolicy._errors import InputError, listing, require_choice, unknown, warn, warn_all
from bayespolicy._progress import stage
from bayespolicy.data.conjoint import Conjoint, as_shown, profile_outcomes, require_conjoint, task_weights
from bayespolicy.data.tasks import outcome_kind
from bayespolicy.inference.convergence import convergence_warnings
from bayespolicy.inference.covariance.robust import checked_robust
from bayespolicy.inference.derived import deterministic_draws, prior_draws, simulated_outcomes
from bayespolicy.inference.external import as_if_fitted, read_draws
from bayespolicy.inference.fitted import Fitted
from bayespolicy.inference.labels import as_labels, label_warnings
from bayespolicy.inference.posterior import Posterior
from bayespolicy.inference.predictive import pointwise
from bayespolicy.inference.predictive.predict import predictions
from bayespolicy.inference.predictive.relabel import relabelled
from bayespolicy.inference.prior import prior_densities
from bayespolicy.models.builtin import as_outcome_model
from bayespolicy.models.protocol import Model
from bayespolicy.programs.contract import check_predictions, inspect_program, require_own_masking

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Fit:
    """An outcome model fitted to a study. `fit`, `Fit.from_draws` and `load` make one.

    Attributes
    ----------
    model
        The NumPyro program.
    data : Conjoint
    method : str
        The method that made the draws.
    method_reason : str or None
        Why ``method="auto"`` chose it for your own program. For a method that was named, or a built-in
        model's own, it is None unless several modes were sampled apart.
    draws : dict
        ``{site: array[chain, draw, ...]}``.
    covariance : str
        Which covariance the Delta method uses.
    robust : bool
        Whether the draws were rescaled to the clustered covariance, on request or because one
        respondent's answers are alike.
    seed : int
        It also seeds the integration and the searches of every later analysis.
    warnings : tuple of str
        What was said while fitting. Results repeat it.

    Examples
    --------
    >>> import bayespolicy as bp
    >>> fit = bp.fit(bp.datasets.candidates(), draws=200)
    >>> fit.covariance
    'cluster, leverage-corrected'
    """

    def __init__(self, fitted: Fitted) -> None:
        self._fitted = fitted
        self._program = fitted.program
        self._posterior = fitted.posterior
        self.model = fitted.program.model.given
        self.data = fitted.data
        self.method = fitted.method
        self.method_reason = fitted.posterior.reason
        self.robust = fitted.robust
        self.seed = fitted.seed
        self.draws = dict(fitted.posterior.draws)
        self.warnings = fitted.posterior.warnings
        self.covariance = fitted.basis.name

    @classmethod
    def from_draws(
        cls,
        model: Model,
        data: Conjoint,
        draws: Any,
        *,
        robust: bool | None = None,
        dims: Mapping[str, Sequence[str | None]] | None = None,
        coords: Mapping[str, Any] | None = None,
        progress: bool = True,
    ) -> "Fit":
        """Take draws that were made elsewhere.

        Parameters
        ----------
        model
            The program.
        data
            The study. It supplies the design, and the respondents over whom values are averaged.
        draws
            NumPyro's ``MCMC`` after its run, or ArviZ data. Their sampler statistics and labels are kept, and
            their convergence is checked. Or ``{site: array[chain, draw, ...]}``, which is taken as it is.
            Every latent site needs draws. Without respondents' own, the fit knows only new respondents, and
            its draws cannot be checked against the study's posterior.
        robust
            As in `fit`. Only draws that prove to be this study's posterior are rescaled, or get a debiased
            value.
        dims, coords, progress
            As in `fit`.
        """
        require_conjoint(data)
        labels = as_labels(dims, coords)
        robust = checked_robust(robust)
        with stage("Checking the program", progress):
            # The model stays as it was sampled: binding it would change the units of covariates and ratings.
            _, data = as_outcome_model(model).bind(data)
            program = inspect_program(model, data)
            posterior = read_draws(program, data, draws, labels)
            warnings = (*program.warnings, *label_warnings(program, data, posterior.labels))
            with stage("Relabelling the classes", progress):
                posterior = relabelled(program, posterior, data)
            with stage("Checking convergence", progress):
                warnings += convergence_warnings(program, posterior, data)
            fitted = Fitted(
                program, data, replace(posterior, warnings=warnings), "from_draws", robust=False, seed=0
            )
            for params in fitted.some_draws(1):
                check_predictions(program, data, params)
                require_own_masking(program, data, params)
            posterior, robust = as_if_fitted(program, fitted.posterior, data, robust, progress)
        warn_all(posterior.warnings)
        return cls(replace(fitted, posterior=posterior, robust=robust))

    def summary(self, prob: float = 0.95) -> pd.DataFrame:
        """Each parameter with its Delta and posterior intervals, indexed by ``(parameter, term)``.

        A built-in model shows the sum-to-zero effect of each level. Your own program shows its sample and
        deterministic sites, other than those of each task or respondent, with the labels of `to_arviz`.
        Markov chains add ``r_hat`` and ``ess``.
        """
        from bayespolicy.quantities.parameters import parameter_table

        return parameter_table(self._fitted, prob)

    def predict(self, data: Conjoint, respondents: str = "new") -> np.ndarray:
        """The posterior mean of each task's outcome.

        For pairs that is the probability that the first alternative wins, and for more alternatives
        ``[task, alternative]`` probabilities. Respondents' own latent variables are integrated over
        their population if `respondents` is ``"new"``, and taken from the fit, by id, if ``"known"``.
        """
        return self._predictions(data, respondents)[0]

    def log_loss(self, data: Conjoint, respondents: str = "new") -> float:
        """The mean over tasks, with their survey weights, of minus the log predictive probability.

        A coin scores 0.693 on pairs, and a tie counts as half of each outcome. For ratings it is minus the
        log predictive density.
        """
        mean, log_density = self._predictions(data, respondents)
        if self._is_linear_probability:
            outside = int(((mean <= 0) | (mean >= 1)).sum())
            if outside:
                warn(
                    "clipped_predictions",
                    f"{outside:,} linear predictions lie outside (0, 1); the log loss clips them to 0.001 "
                    "and 0.999.",
                )
            chances = np.column_stack([mean, 1 - mean])
            chances = np.where(chances <= 0, 0.001, np.where(chances >= 1, 0.999, chances))
            log_density = (profile_outcomes(data) * np.log(chances)).sum(axis=1)
        else:
            log_density = outcome_kind(data.tasks).log_score(mean, log_density, data.outcome)
        impossible = np.unique(data.outcome[np.isneginf(log_density)])
        if len(impossible):
            warn(
                "impossible_outcome",
                f"The model rules out the outcomes {listing(impossible, 5)}, so the log loss is infinite.",
            )
        return float(-np.average(log_density, weights=task_weights(data)))

    def hit_rate(self, data: Conjoint, respondents: str = "new") -> float:
        """The share of tasks, with their survey weights, in which the likeliest answer was given.

        Give it tasks that were held out. Of a ranking only the first place counts, and a tie counts as half.
        """
        require_conjoint(data)
        kind = outcome_kind(data.tasks)
        if not kind.is_choice:
            raise InputError("A hit rate is for choices, but these answers are ratings. Use `log_loss`.")
        chances, chosen = self.predict(data, respondents), profile_outcomes(data)
        if kind.is_scalar:
            chances, chosen = (np.column_stack([first, 1 - first]) for first in (chances, chosen[:, 0]))
        likeliest = np.isclose(chances, chances.max(axis=1, keepdims=True), rtol=0, atol=1e-12)
        hits = np.mean(chosen, axis=1, where=likeliest)
        rows = as_shown(data).rows
        return float(np.average(hits[rows], weights=task_weights(data)[rows]))

    def check(
        self, by: str | Sequence[str] | None = None, *, prob: float = 0.95, progress: bool = True
    ) -> pd.DataFrame:
        """A posterior predictive check: whether the model's answers look like the study's.

        Respondents' own variables are drawn anew, so it also tests how the model takes people to differ.
        Unlike `marginal_means`, it counts the tasks that were not `randomised` too. Ties are settled by a
        coin, but for the observed means.

        Parameters
        ----------
        by
            A covariate, or a list of them: a check for each group.
        prob
            The probability of the predictive intervals.
        progress
            Say what a long step is doing.

        Returns
        -------
        DataFrame
            Indexed by ``(statistic, factor, level)``, after any ``group``. The statistics are the marginal
            ``"mean"``, and the ``"sd"`` and the deciles, ``"10%"`` to ``"90%"``, of respondents' own marginal
            means. The columns are ``observed``, ``predicted``, ``low``, ``high`` and the two-sided
            ``p_value``. A few of so many rows are extreme by chance, so ``attrs["p_value"]`` tests them all
            together. `plot_effects` draws it.
        """
        from bayespolicy.validation.predictive_check import predictive_check

        return predictive_check(self._fitted, by, prob, progress)

    def membership(self, given: str | Mapping[str, Any] | pd.DataFrame = "answers") -> pd.DataFrame:
        """Respondents' probabilities of being in each latent class: one row each, in columns "1", "2", ...

        A row weights the policies of ``optimize(fit, by="cluster")``.

        Parameters
        ----------
        given
            ``"answers"``: the fitted respondents, given their answers and covariates. ``"covariates"``:
            the same people, given their covariates alone. Or the covariates of anybody, as
            ``{covariate: value or values}`` or a DataFrame.
        """
        return self._fitted.membership(given)

    def predictive(self, prior: bool = False) -> np.ndarray:
        """``[chain, draw, task]`` outcomes simulated for the fitted tasks, from the posterior or prior."""
        if prior:
            self._warn_if_flat()
        posterior = self._posterior if prior else self._fitted.of_respondents
        return simulated_outcomes(self._program, posterior, self.data, bool(prior), self.seed)

    def plot_calibration(
        self, data: Conjoint | None = None, respondents: str = "new", *, bins: int = 10, ax: Any = None
    ) -> "Figure":
        """Plot observed against predicted outcomes, in bins of equal size.

        `data` and `respondents` are as in `predict`. By default the fitted tasks are used, which flatter a
        flexible model.
        """
        from bayespolicy.display.calibration import plot_calibration

        data = self.data if data is None else data
        return plot_calibration(self.predict(data, respondents), data, bins, data is not self.data, ax)

    def to_arviz(
        self,
        *,
        log_likelihood: bool | str = False,
        predictive: bool = False,
        prior: bool = False,
        log_prior: bool | None = None,
        deterministic: bool | Sequence[str] | None = None,
        progress: bool = True,
    ) -> Any:
        """The draws as the installed ArviZ takes them: `InferenceData` for 0.23, a `DataTree` for 1.x.

        Dimensions are named after plates. Those called "level", "factor" or "respondent", or after a factor
        or a categorical covariate, get the study's labels. `dims` and `coords` in `fit` give the rest.

        Parameters
        ----------
        log_likelihood
            Add what ``az.loo`` and ``az.compare`` need to leave out one ``"task"`` or one
            ``"respondent"``. True is by task, or by respondent if the model has latent classes. If the
            draws were rescaled, it is that of the model's own draws, from before that.
        predictive
            Add prior and posterior predictive draws.
        prior
            Add the parameters' draws from the prior, which are those behind the prior predictive draws.
        log_prior
            Add each shared site's log prior density, which ``az.psense`` needs beside the log likelihood. By
            default it comes with that, and is of the same draws.
        deterministic
            The `numpyro.deterministic` sites to add: a list of names, True for all, or False for none. By
            default, all but those with a task dimension, which can take hundreds of megabytes.
        progress
            Say what a long step is doing.
        """
        from bayespolicy.results.arviz import for_arviz
        from bayespolicy.results.draws import arviz_tree

        program, posterior, data = self._program, self._posterior, self.data
        by = None if log_likelihood is False else self._left_out(log_likelihood)
        with stage("Computing deterministic sites", progress):
            names = self._deterministic_sites(deterministic)
            derived = deterministic_draws(program, posterior, data, names, self.seed)
            if deterministic is not None and len(derived) < len(names):
                self._fitted.require_own_draws()
            groups = {"posterior": {**posterior.draws, **derived, **self._effect_draws(posterior.draws)}}
            if prior:
                self._warn_if_flat()
                with stage("Drawing from the prior", progress):
                    drawn = prior_draws(program, posterior, data, [*posterior.draws, *derived], self.seed)
                groups["prior"] = drawn | self._effect_draws(drawn)
            if by is not None:
                with stage("Computing log likelihoods", progress):
                    groups["log_likelihood"] = {
                        "outcome": pointwise.log_likelihood(program, posterior.before_rescaling(), data, by)
                    }
            if log_prior or (log_prior is None and by is not None):
                groups["log_prior"] = prior_densities(program, posterior.before_rescaling(), data)
            if predictive:
                with stage("Simulating outcomes", progress):
                    groups["prior_predictive"] = {"outcome": self.predictive(prior=True)}
                    groups["posterior_predictive"] = {"outcome": self.predictive()}
        return for_arviz(arviz_tree(groups, posterior.stats, self._fitted.variables, data, by))

    def save(self, path: str | PathLike[str]) -> None:
        """Write the fit, its study included, to a netCDF file that `load` opens. The write is atomic."""
        from bayespolicy.results.fits import fit_tree
        from bayespolicy.results.storage import write

        write(fit_tree(self._fitted), path)

    def __repr__(self) -> str:
        chains, draws = self._posterior.shape
        lines = [
            f"Fit of {self._program.model.name} by {self.method}: {chains * draws:,} draws"
            f"{', rescaled to the clustered covariance' if self.robust else ''}",
            f"  {self.data.n_tasks:,} tasks from {self.data.n_respondents:,} respondents",
            f"  Delta covariance: {self.covariance}",
        ]
        if self.method_reason:
            lines.append(f"  Why {self.method}: {self.method_reason}")
        if effect := self._posterior.design_effect:
            lines.append(
                f"  The draws were rescaled because one respondent's answers are alike (a design effect of "
                f"{effect:.2f}). robust=False leaves them as they are."
            )
        return "\n".join([*lines, *(f"  Warning: {warning}" for warning in self.warnings)])

    @property
    def _is_linear_probability(self) -> bool:
        return self._program.link == "identity" and self._program.outcome.is_pair

    def _effect_draws(self, draws: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        effects = self._program.model.effects(self.data.tasks)
        return {name: Posterior(draws).of_effect(effect) for name, effect in effects.items()}

    def _deterministic_sites(self, wanted: Any) -> list[str]:
        sites = {
            name: variable for name, variable in self._fitted.variables.items() if variable.deterministic
        }
        if wanted is None:
            return [name for name, site in sites.items() if site.grows_with != "task"]
        if isinstance(wanted, bool | np.bool_):
            return list(sites) if wanted else []
        names = list(wanted) if isinstance(wanted, list | tuple | set) else [wanted]
        for name in names:
            if not isinstance(name, str) or name not in sites:
                raise unknown("deterministic site", name, sites)
        return list(dict.fromkeys(names))

    def _left_out(self, log_likelihood: bool | str) -> str:
        """The unit of the log likelihood, with a warning if leaving one out would mislead."""
        usual = "respondent" if self._program.discrete else "task"
        by = usual if log_likelihood is True else log_likelihood
        require_choice("log_likelihood", by, ("task", "respondent"))
        self._fitted.require_own_draws()
        if self.data.weights is not None or (self.robust and not self._posterior.unscaled):
            warn(
                "loo_weighted",
                "Leave-one-out estimates assume unweighted data and draws that were not rescaled. Compare "
                "such fits by `log_loss` on held-out respondents.",
            )
        if self._is_linear_probability:
            warn(
                "loo_linear",
                "A linear model's log likelihood of a choice is a normal density, not a probability. Compare "
                "it with a logit model by `log_loss` on held-out respondents.",
            )
        return str(by)

    def _warn_if_flat(self) -> None:
        if self._program.model.flat_prior:
            warn(
                "flat_prior",
                "This model's prior is flat, so its prior predictive draws are extreme and say nothing.",
            )

    def _predictions(self, data: Conjoint, respondents: str) -> tuple[np.ndarray, np.ndarray]:
        posterior = self._fitted.of_respondents if respondents == "known" else self._posterior
        return predictions(self._program, posterior, self.data, data, respondents)


def fitted_of(fit: object) -> Fitted:
    """What a user's fit holds. Anything but a fit is refused."""
    if not isinstance(fit, Fit):
        raise InputError(
            f"`fit` must be a Fit, not {type(fit).__name__}. Make one with `bp.fit(data)`, or open a saved "
            "one with `bp.load`."
        )
    return fit._fitted
