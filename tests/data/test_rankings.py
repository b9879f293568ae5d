"""A ranking is held as several tasks, which must be seen as one."""

import numpy as np
import pandas as pd
import pytest

import bayespolicy as bp
from bayespolicy.data.tasks import usual_layout
from bayespolicy.models import Logit
from tests.inference.studies import quiet_fit

WORTH = {"a": np.array([0, 0.3, 0.6]), "b": np.array([0, -0.3]), "c": np.zeros(4), "d": np.zeros(4)}


def ranked(sizes, places=None, seed=0):
    """Simulated rankings of some sizes, six for each respondent, of which only some `places` may be given."""
    rng = np.random.default_rng(seed)
    task = np.repeat(np.arange(len(sizes)), sizes)
    frame = pd.DataFrame({name: rng.integers(len(x), size=len(task)) for name, x in WORTH.items()})
    liking = sum(x[frame[name]] for name, x in WORTH.items()) + rng.gumbel(size=len(task))
    rank = pd.Series(-liking).groupby(task).rank()
    frame = frame.assign(id=task // 6, task=task, rank=rank.where(rank <= (places or np.inf)))
    return bp.read(frame, outcome="rank", respondent="id", task="task", factors=list(WORTH), coding="rank")


@pytest.mark.parametrize("places", [None, 2])
def test_the_usual_size_is_the_commonest_whichever_ranking_came_before(places):
    assert len(usual_layout(ranked([5, 3, 5, 3, 3] * 30, places).tasks)) == 3


def test_take_keeps_rankings_whole_or_refuses():
    data = ranked([4] * 300)
    rng = np.random.default_rng(0)
    for rows in (rng.permutation(data.n_tasks), rng.random(data.n_tasks) < 0.5, [1, 2]):
        with pytest.raises(bp.InputError, match="Select whole rankings"):
            data.take(rows)
    shuffled = data.take(rng.permutation(np.arange(data.n_tasks).reshape(-1, 3)).ravel())
    np.testing.assert_allclose(bp.marginal_means(shuffled)["estimate"], bp.marginal_means(data)["estimate"])


@pytest.mark.slow
@pytest.mark.parametrize(("pilot", "planned", "places"), [(5, 2, None), (3, 6, None), (4, 6, 2)])
def test_expected_errors_follow_the_size_of_the_planned_tasks(pilot, planned, places):
    fit = quiet_fit(ranked([pilot] * 240, places), Logit("none"), draws=100)
    plan = bp.questionnaire(fit.data.design, tasks=6, versions=100, alternatives=planned)
    expected = bp.expected_errors(fit, plan, respondents=[6000])[6000]
    actual = quiet_fit(ranked([planned] * 36_000, places, seed=1), Logit("none"), draws=100).summary()
    assert expected.mean() == pytest.approx(actual["delta_se"].mean(), rel=0.1)
