"""Answers must stay as they were recorded, so that a change in the code cannot move a published figure."""

import numpy as np
import pytest

from tests.frozen.questions import CASES, DRAWS, answers, recorded

EXACT = 1e-8
FROM_DRAWS = ("posterior_", "favoured", "bayes", "probability_best")
# Four Monte Carlo errors of the difference between two runs, in standard deviations, if half the draws are
# effective. The ends of a 95% interval are 2.7 times as noisy as a mean.
OF_A_MEAN = 4 * np.sqrt(2 / (DRAWS / 2))
OF_AN_END = 2.7 * OF_A_MEAN


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_the_answers_are_those_that_were_recorded(case):
    old, new = recorded(case), answers(case)
    assert list(new.index) == list(old.index)
    assert set(old.columns) <= set(new.columns)
    # A probability's standard deviation is at most a half.
    spread = old.reindex(columns=["posterior_sd", "se"]).bfill(axis=1).iloc[:, 0].fillna(0.5)
    for column in old:
        tolerance = EXACT
        if CASES[case][1] or column.startswith(FROM_DRAWS):
            tolerance += spread * (OF_AN_END if column.endswith(("low", "high")) else OF_A_MEAN)
        close = np.isclose(new[column], old[column], rtol=0, atol=tolerance, equal_nan=True)
        assert close.all(), (column, old.loc[~close, column].to_dict(), new.loc[~close, column].to_dict())
