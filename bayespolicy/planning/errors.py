"""`expected_errors`: how precise a study would be at several sample sizes, from its information alone."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from bayespolicy._errors import InputError
from bayespolicy._progress import stage
from bayespolicy.data.questionnaires import Questionnaire
from bayespolicy.inference.fit import Fit
from bayespolicy.planning.information import Answers
from bayespolicy.planning.questionnaire import TOO_FEW_DRAWS
from bayespolicy.planning.sources import source_of
from bayespolicy.quantities.policies.result import Result
from bayespolicy.uncertainty.engine import computing
from bayespolicy.validation.replication import sample_sizes


def expected_errors(
    source: Fit | Result | pd.DataFrame,
    questionnaire: pd.DataFrame,
    *,
    respondents: int | Sequence[int],
    progress: bool = True,
) -> pd.DataFrame:
    """The standard errors to expect once more respondents have answered a questionnaire.

    They are those of the fit's study and the new wave together, and come from the questionnaire's
    information, with no simulation. They allow for one respondent's answers being alike.

    Parameters
    ----------
    source
        A `Result`, a table of a fit's estimates, or a `Fit` for its ``summary``.
    questionnaire
        The tasks, as `questionnaire` gives them. Its versions are handed out equally often.
    respondents
        One number of new respondents, or several. With 0, the errors are the fit's own.
    progress
        Say what a long step is doing.

    Returns
    -------
    DataFrame
        A column for each number of respondents, and rows by ``(quantity, entry)``, named as in `replicate`.
        A figure that has no Delta interval is NaN. For a result, the last row is no standard error but the
        expected ``regret``. See `plot_expected_errors`.

    Examples
    --------
    >>> import bayespolicy as bp
    >>> pilot = bp.fit(bp.datasets.candidates(100), bp.models.Logit("none"), draws=200)
    >>> wave = bp.questionnaire(pilot.data.design, tasks=8, versions=50)
    >>> errors = bp.expected_errors(bp.optimize(pilot), wave, respondents=[0, 300])
    >>> bool((errors[300] < 0.7 * errors[0]).all())
    True
    """
    sizes = sample_sizes(respondents, least=0)
    found = source_of(source)
    plan = Questionnaire.of(questionnaire, found.fit.data.design)
    program = found.program(plan.levels.shape[2] + sum(found.fit.program.layout))
    rows, estimates = found.figures
    with computing(found.fit), stage("Measuring the questionnaire", progress):
        answers = Answers(found.fit, program)
        information = answers.information(plan.levels)
        slopes = answers.coordinates.of_influence(estimates.influence)
        regret = found.weights(answers.coordinates) if isinstance(source, Result) else None
        index = pd.MultiIndex.from_arrays([rows["quantity"], rows.index], names=["quantity", "entry"])
        columns = {}
        for size in sizes:
            after = information.covariance_after(size)
            if np.isnan(after).any():
                raise InputError(TOO_FEW_DRAWS)
            errors = np.sqrt(np.vecdot(slopes @ after, slopes).clip(0))
            columns[size] = errors if regret is None else np.append(errors, np.sum(regret * after))
    index = index if regret is None else index.insert(len(index), ("regret", "regret"))
    return pd.DataFrame(columns, index).rename_axis(columns="respondents")
