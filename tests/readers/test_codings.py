"""What the outcome means: winners' numbers, ranks, best-worst codes and ties."""

import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import minimize

import bayespolicy as bp
from bayespolicy.data.conjoint import as_shown, profile_outcomes
from tests.readers.studies import LEVELS, assert_same, read_fully, table, wide, with_warnings

NO_TASK = {"task": None, "profile": None}


def read_wide(frame, width, **options):
    factors = {name: [f"{name}_{side + 1}" for side in range(width)] for name in LEVELS}
    shared = {"outcome": "pick", "respondent": "id", "covariates": ["member"], "weights": "weight"}
    return bp.read_wide(frame, factors=factors, **(shared | options))


def numbered(frame, where):
    """The winner's number in place of 1 and 0."""
    winner = (frame["chosen"] * frame["side"]).groupby([frame["id"], frame["task"]]).transform("max")
    return frame.assign(
        chosen={
            "all": winner,
            "first": winner.where(frame["side"] == 1, 0),
            "first, then empty": winner.where(frame["side"] == 1),
            "own": winner * frame["chosen"],
        }[where]
    )


def ranked(width=4, seed=0, **options):
    frame = table(width=width, seed=seed, **options)
    liking = (frame["union"] == "Yes") + np.random.default_rng(seed + 1).gumbel(size=len(frame))
    return frame.assign(chosen=liking.groupby([frame["id"], frame["task"]]).rank(ascending=False))


def tied(seed=0):
    frame = table(seed=seed).astype({"chosen": float})
    frame.loc[frame.index // 2 % 5 == 0, "chosen"] = 0.5
    return frame


WHERE = ["all", "first", "first, then empty", "own"]


@settings(max_examples=12)
@given(st.integers(0, 10**6), st.integers(2, 5), st.sampled_from(WHERE), st.sampled_from(range(4)))
def test_the_same_choices_give_the_same_study_in_every_coding_and_layout(seed, width, where, ids):
    frame = table(width=width, seed=seed)
    expected = read_fully(frame)
    options = [{}, {"task": None}, {"profile": None}, NO_TASK][ids]
    assert_same(read_fully(numbered(frame, where), coding="position", **options), expected)
    assert_same(read_fully(frame, coding="choice", **options), expected)
    assert_same(read_wide(wide(frame), width, coding="position"), expected)


@pytest.mark.parametrize("options", [{}, {"task": None}, NO_TASK])
@pytest.mark.parametrize("where", WHERE)
@pytest.mark.parametrize("width", [2, 3])
def test_a_winners_number_is_never_a_quiet_rating(width, where, options):
    try:
        said = with_warnings(read_fully, numbered(table(width=width), where), **options)[1]
    except bp.InputError as error:
        said = str(error)
    assert 'coding="position"' in said


def test_a_winner_named_by_its_label_among_unequal_sets():
    frame = table(width=4)
    frame = frame[(frame["chosen"] == 1) | (frame.index % 5 != 0)]
    expected = read_fully(frame)
    assert_same(read_fully(numbered(frame, "all"), coding="position"), expected)
    modes = {1: "air", 2: "bus", 3: "car", 4: "rail"}
    named = numbered(frame, "all").replace({"side": modes, "chosen": modes})
    assert_same(read_fully(named, coding="position"), expected)
    with pytest.raises(bp.InputError, match='coding="position"'):
        read_fully(named)


@pytest.mark.parametrize("answer", [4, 0])
def test_a_number_for_none_of_them_adds_that_option(answer):
    frame = table(width=4)
    short = numbered(frame, "first").query("side < 4").replace({"chosen": {4: answer}})
    data = read_fully(short, coding="position", none={"chosen": answer})
    assert_same(data, read_fully(frame, none={"side": 4}))


@pytest.mark.parametrize(
    ("frame", "options", "message"),
    [
        (table(), {"coding": "ranks"}, "Did you mean 'rank'"),
        (numbered(table(width=4), "first").query("side < 4"), {"coding": "position"}, '"chosen": 4'),
        (numbered(table(width=3), "all").eval("chosen = chosen - 1"), {"coding": "position"}, "from 0"),
        (ranked(), {"coding": "choice"}, "also holds '2', '3', '4'"),
        (ranked().replace({"chosen": {4: 3}}), {"coding": "rank"}, "are tied in 90 tasks"),
        (ranked().replace({"chosen": {4: 3}}), {"coding": "rank", **NO_TASK}, "are tied"),
        (ranked().eval("chosen = chosen - 1"), {"coding": "rank"}, "does not hold ranks"),
        (ranked().assign(task=range(360)), {"coding": "rank"}, "each task has one row"),
        (ranked(), {"coding": "rank", "tie": 0}, "`tie` goes with choices"),
        (table(width=3).assign(chosen=lambda f: f["chosen"].mask(f["id"] == 1, 0.5)), {}, "study of pairs"),
        (tied().replace({"chosen": {0.5: 3}}), {}, "`tie`"),
    ],
)
def test_an_outcome_that_does_not_fit_its_coding_is_refused(frame, options, message):
    with pytest.raises(bp.InputError, match=message):
        read_fully(frame, **options)


def test_a_ranking_is_a_series_of_choices_from_what_is_left():
    frame = pd.DataFrame({"set": 1, "card": list("abcd"), "place": [3, 1, 4, 2]})
    data = bp.read(frame, outcome="place", task="set", factors=["card"], coding="rank")
    assert data.outcome.tolist() == [1, 3, 0]
    assert data.tasks.available.tolist() == [[1, 1, 1, 1], [1, 0, 1, 1], [1, 0, 1, 0]]
    assert data.tasks.levels[..., 0].tolist() == [[0, 1, 2, 3]] * 3
    assert data.n_respondents == 1
    assert "1 ranking of 4 alternatives, as 3 choices" in repr(data)
    assert "Read with coding='rank'." in data.notes
    assert as_shown(data.take([0])).outcomes.tolist() == [
        [1 / 3, 1, 1 / 3, 1 / 3]
    ]  # the rest share last place


@settings(max_examples=8)
@given(st.integers(0, 10**6), st.integers(2, 6))
def test_rankings_are_the_same_in_every_layout(seed, width):
    frame = ranked(width, seed, respondents=12)
    data = read_fully(frame, coding="rank")
    assert data.n_tasks == 36 * (width - 1)
    assert data.weights.mean() == pytest.approx(1)
    assert_same(read_fully(frame, coding="rank", **NO_TASK), data)
    columns = [f"chosen_{side + 1}" for side in range(width)]
    assert_same(read_wide(wide(frame), width, outcome=columns, coding="rank"), data)
    assert_same(read_fully(data.to_frame(), coding="rank" if width > 2 else None), data)
    first = frame.assign(chosen=frame["chosen"] == 1)
    assert_same(data.take(np.arange(36) * (width - 1)), read_fully(first))


@pytest.mark.slow
def test_a_fit_to_rankings_has_the_rank_ordered_likelihood():
    frame = ranked(4, respondents=200, levels={"union": ["No", "Yes"]})
    frame = frame[(frame["chosen"] < 4) | (frame["task"] > 1)]
    orders = [x.to_numpy() == "Yes" for _, x in frame.sort_values("chosen").groupby(["id", "task"])["union"]]

    def loss(beta):
        return sum((np.logaddexp.accumulate(beta * x[::-1]) - beta * x[::-1]).sum() for x in orders)

    def program(tasks, outcome=None):
        beta = numpyro.sample("beta", dist.Normal(0, 100))
        numpyro.sample("outcome", dist.Categorical(logits=beta * tasks.onehot[..., 1]), obs=outcome)

    data = read_fully(frame, factors=["union"], weights=None, coding="rank")
    fit = bp.fit(data, program, method="laplace")
    assert fit.summary().iloc[0, 0] == pytest.approx(minimize(loss, 0.0).x[0], abs=0.01)


def test_rankings_of_the_first_few_and_of_unequal_size():
    frame = ranked(5)
    best = frame.assign(chosen=frame["chosen"].where(frame["chosen"] <= 2))
    data = read_fully(best, coding="rank")
    assert_same(data, read_fully(frame, coding="rank").take(np.arange(360) % 4 < 2))
    assert_same(read_fully(data.to_frame(), coding="rank"), data)
    uneven = read_fully(frame[(frame["chosen"] < 5) | (frame["task"] > 1)], coding="rank")
    assert "90 rankings of 4 to 5 alternatives, as 330 choices" in repr(uneven)
    with pytest.warns(bp.AnalysisWarning, match="Dropped 1 task with a gap in the ranks"):
        assert read_fully(frame.drop(frame["chosen"].eq(2).idxmax()), coding="rank").n_tasks == 356


@pytest.mark.parametrize("options", [{}, NO_TASK, {"task": "row"}])
@pytest.mark.parametrize(("tasks", "first"), [(1, 1), (3, 1), (3, 0)])
def test_ranks_are_never_read_backwards(tasks, first, options):
    frame = ranked(tasks=tasks).assign(row=lambda f: f.index, chosen=lambda f: f["chosen"] + first - 1)
    with pytest.raises(bp.InputError, match=r'looks like ranks.*`coding="rank"`'):
        read_fully(frame, **options)
    assert read_fully(frame, coding="rating", **options).outcome.tolist() == frame["chosen"].tolist()


@pytest.mark.parametrize("options", [{}, NO_TASK, {"task": "row"}])
@pytest.mark.parametrize("codes", [{2: 0, 3: 0, 4: -1}, {2: 0, 3: 0, 4: 2}, {2: np.nan, 3: np.nan, 4: -1}])
def test_best_worst_codes_are_never_quiet_ratings(codes, options):
    frame = ranked().replace({"chosen": codes}).assign(row=lambda f: f.index)
    with pytest.raises(bp.InputError, match=r"a best and a worst.*`coding|choices or ranks.*`coding`"):
        read_fully(frame, **options)
    data, _ = with_warnings(read_fully, frame, coding="rating", **options)
    assert data.outcome.tolist() == frame["chosen"].dropna().tolist()


@given(st.integers(0, 10**6), st.integers(2, 5), st.integers(3, 7), st.booleans())
def test_ordinary_ratings_get_no_such_warning(seed, width, points, with_task):
    frame = table(width=width, seed=seed)
    frame["chosen"] = np.random.default_rng(seed + 1).integers(points, size=len(frame)) + seed % 2
    assert not with_warnings(read_fully, frame, **({} if with_task else NO_TASK))[1]


def test_separate_yes_no_answers_can_be_declared():
    frame = table().assign(chosen=np.random.default_rng(0).integers(0, 2, 180))
    assert read_fully(frame, coding="rating").outcome.tolist() == frame["chosen"].tolist()


def test_ties_are_kept_in_every_coding():
    frame = tied()
    data = read_fully(frame)
    assert data.outcome.tolist() == frame["chosen"][::2].tolist()
    assert profile_outcomes(data).ravel().tolist() == frame["chosen"].tolist()
    assert data.counts["ties"] == 18
    assert_same(read_fully(data.to_frame()), data)
    assert_same(read_fully(frame, **NO_TASK), data)
    for answer in ("No preference", 0, 1, 9, ""):
        assert_same(read_fully(frame.replace({"chosen": {0.5: answer}}), tie=answer), data)
    words = frame.replace({"chosen": {0.5: "Either", 1: "Yes", 0: "No"}})
    assert_same(read_fully(words, tie="either", **NO_TASK), data)
    positions = numbered(table(), "first")
    positions.loc[(frame["chosen"] == 0.5) & (frame["side"] == 1), "chosen"] = 3
    assert_same(read_fully(positions, coding="position", tie=3), data)
    rows = wide(table())
    rows.loc[::5, "pick"] = 3
    assert_same(read_wide(rows, 2, tie=3), data)
    assert "Read with tie=3." in read_wide(rows, 2, tie=3).notes


def test_ties_leave_marginal_means_centred_on_a_half():
    frame = tied()
    means = bp.marginal_means(read_fully(frame, weights=None)).loc["union", "estimate"]
    np.testing.assert_allclose(means, frame.groupby("union")["chosen"].mean())


def test_a_tie_that_nobody_gave_is_pointed_out():
    with pytest.warns(bp.AnalysisWarning, match="no ties"):
        assert read_fully(table(), tie="same").outcome.dtype.kind == "i"
    with pytest.warns(bp.AnalysisWarning, match="no ties"):
        read_wide(wide(table()), 2, tie=3)


def test_the_coding_of_one_wide_column():
    rows = wide(table())
    assert_same(read_wide(rows, 2, outcome="chosen_1", coding="choice"), read_fully(table()))
    for options, message in (
        ({"coding": "choice"}, "whether the first profile won"),
        ({"coding": "rank"}, "for each side"),
        ({"tie": 3, "none": 4}, "pairs without"),
    ):
        with pytest.raises(bp.InputError, match=message):
            read_wide(rows, 2, **options)
