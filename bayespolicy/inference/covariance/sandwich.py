"""The sandwich covariance, clustered by respondent, and the rescaling of draws to it.

With ``A`` the negative Hessian of the log posterior, ``Λ`` the prior precision, and ``sᵢ`` the score of
respondent ``i`` of ``G``:

    model:                        Σ = A⁻¹
    cluster:                      Σ = A⁻¹ (G / (G − 1) ∑ sᵢ sᵢ′ + Λ) A⁻¹
    cluster, leverage-corrected:  Σ = A⁻¹ (∑ cᵢ cᵢ′ + Λ) A⁻¹,    cᵢ = (I − Hᵢ A⁻¹)^(−1/2) sᵢ

``Hᵢ`` is that respondent's negative Hessian. Under a flat prior the second is Liang and Zeger's estimator
(CR0) times the customary ``G / (G − 1)``, which makes it CR1. The third is Bell and McCaffrey's (CR2). Müller
makes the case for a posterior with this covariance.

References
----------
Liang and Zeger (1986). Longitudinal data analysis using generalized linear models. Biometrika 73(1), 13–22.
Bell and McCaffrey (2002). Bias reduction in standard errors for linear regression with multi-stage samples.
Survey Methodology 28(2), 169–181.
Müller (2013). Risk of Bayesian inference in misspecified models, and the sandwich covariance matrix.
Econometrica 81(5), 1805–1849.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np
import scipy.linalg
from scipy.special import ndtri, stdtrit

from bayespolicy._errors import InputError, WarningRecord
from bayespolicy.data.conjoint import Conjoint, is_split, task_weights

FEW_RESPONDENTS = 30
FEWEST_RESPONDENTS = 5  # on whom draws are clustered unasked


def is_pseudo_likelihood(data: Conjoint) -> bool:
    """Whether weights or split answers part the scores' variance from ``A``, even under the right model."""
    return data.weights is not None or (is_split(data) and data.n_respondents >= FEWEST_RESPONDENTS)


def respondent_warnings(data: Conjoint) -> list[WarningRecord]:
    """Refuse to cluster on one respondent, and say when there are few."""
    if data.n_respondents == 1:
        raise InputError(
            "A clustered covariance needs more than one respondent. Use covariance='model' and robust=False."
        )
    if data.n_respondents >= FEW_RESPONDENTS:
        return []
    text = (
        f"A covariance clustered on {data.n_respondents} respondents is itself uncertain, so the intervals "
        "are rough. Unless covariance='cluster' asks for the plain one, they are widened as by Student's t."
    )
    return [WarningRecord("few_respondents", text)]


def student_factor(data: Conjoint) -> float:
    """What makes a normal 95% interval Student's, as a factor on a variance clustered on few respondents.

    They are counted by Kish's formula, so that a heavy weight leaves fewer.
    """
    totals = np.bincount(data.tasks.respondent, task_weights(data))
    count = totals.sum() ** 2 / np.sum(totals**2)
    if round(count) >= FEW_RESPONDENTS:
        return 1.0
    return float(stdtrit(max(count - 1, 1), 0.975) / ndtri(0.975)) ** 2


class Sandwich:
    """The covariances of one fit.

    Parameters
    ----------
    root
        The lower Cholesky factor of ``A``, the negative Hessian of the log posterior.
    prior
        ``Λ``, the prior precision: a matrix, or its diagonal.
    score_products
        Gives ``B``, with or without the leverage correction.
    choice
        The user's ``covariance`` argument.
    robust
        Whether draws will be rescaled.
    other_answers
        Whether the model observes more than each task's outcome.
    """

    def __init__(
        self,
        root: np.ndarray,
        prior: np.ndarray,
        score_products: Callable[[bool], np.ndarray],
        data: Conjoint,
        choice: str,
        robust: bool,
        other_answers: bool = False,
    ) -> None:
        self.root = root
        self.prior = prior
        self.score_products = score_products
        count = data.n_respondents
        self.corrected = choice != "cluster"
        # The leverage correction takes the place of the customary factor.
        self.factor = student_factor(data) if self.corrected else count / max(count - 1, 1)
        independent = data.n_tasks == count and not (is_pseudo_likelihood(data) or other_answers)
        self.clustered = choice == "cluster" or (choice == "auto" and not independent and count > 1)
        self.warnings = respondent_warnings(data) if self.clustered or robust else []
        if count == 1 and choice == "auto":
            text = (
                "There is one respondent, so the intervals take their tasks as independent and say nothing "
                "about anybody else."
            )
            self.warnings.append(WarningRecord("one_respondent", text))

    @property
    def name(self) -> str:
        """What results call this covariance."""
        if not self.clustered:
            return "model"
        return "cluster, leverage-corrected" if self.corrected else "cluster"

    def covariance(self) -> np.ndarray:
        """``Σ``."""
        inner = self._whitened_filling if self.clustered else np.eye(len(self.root))
        return self._solve(self._solve(inner, "T").T, "T")

    def rescaled(self, draws: np.ndarray) -> np.ndarray:
        """Stretch ``[draw, parameter]`` draws about their mean, from ``A⁻¹`` to the clustered ``Σ``."""
        spectrum, axes = np.linalg.eigh(self._whitened_filling)
        centre = draws.mean(axis=0)
        whitened = ((draws - centre) @ self.root @ axes * np.sqrt(np.maximum(spectrum, 0))) @ axes.T
        return centre + self._solve(whitened.T, "T").T

    @cached_property
    def _whitened_filling(self) -> np.ndarray:
        filling = self.score_products(self.corrected)
        filling *= self.factor
        filling += np.diag(self.prior) if self.prior.ndim == 1 else self.prior
        return self._solve(self._solve(filling, "N").T, "N")

    def _solve(self, matrix: np.ndarray, trans: str) -> np.ndarray:
        return scipy.linalg.solve_triangular(self.root, matrix, lower=True, trans=trans, check_finite=False)
