"""A study's answers beside its fit's predictions."""

from typing import NamedTuple

import numpy as np

from bayespolicy.data.conjoint import Conjoint, profile_outcomes
from bayespolicy.inference.predictive.predict import draw_means
from bayespolicy.programs.program import Params, Program


class Residuals(NamedTuple):
    """``[task, entry]``: one entry, or one for each alternative of a larger choice."""

    mean: np.ndarray  # the prediction for a new respondent
    residual: np.ndarray
    sd: float | None  # that of the residuals, unless the model is a logit

    @classmethod
    def of(cls, program: Program, draws: Params, fixed: Params, data: Conjoint) -> "Residuals":
        """From the mean over some draws."""
        mean = draw_means(program, draws, fixed, data.tasks).mean(axis=0).reshape(data.n_tasks, -1)
        residual = profile_outcomes(data)[:, : mean.shape[1]] - mean
        return cls(mean, residual, None if program.link == "logit" else float(np.std(residual)) or 1.0)
