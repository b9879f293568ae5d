"""Best-worst, dual responses and allocations, from a table to a known truth."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit, softmax, xlogy

import bayespolicy as bp
from bayespolicy.models import Hierarchical, Linear, Logit
from tests.inference.studies import quiet_fit, slow
from tests.readers.studies import assert_same, export, read_fully, table, wide, with_warnings
from tests.readers.test_codings import NO_TASK, ranked, read_wide
from tests.readers.test_layouts import read_qualtrics

WORTH = np.array([0.8, 0.3, -0.5])
NONE = 0.7
MARKET = pd.DataFrame({"alarm": [1, 0, 1], "info": [0, 1, 1], "fee": [1, 0, 0]})
OPTIONS = {
    "best-worst": {"coding": "best-worst"},
    "dual": {"dual_response": {"takes": 0}},
    "allocation": {"coding": "allocation"},
}


def answered(kind, width=3, tasks=3000):
    """Simulated answers of one kind, from a logit with the slopes `WORTH`."""
    rng = np.random.default_rng(0)
    x = rng.integers(0, 2, (tasks, width, 3))
    liking = x @ WORTH + rng.gumbel(size=(tasks, width))
    y = np.eye(width)[liking.argmax(axis=1)]
    if kind == "best-worst":
        y -= np.eye(width)[(rng.gumbel(size=y.shape) - x @ WORTH - 99 * y).argmax(axis=1)]
    elif kind == "allocation":
        y = 10 * rng.multinomial(10, softmax(x @ WORTH, axis=1))
    frame = pd.DataFrame(x.reshape(-1, 3), columns=MARKET.columns).assign(y=y.ravel())
    takes = np.repeat(liking.max(axis=1) > NONE + rng.gumbel(size=tasks), width)
    return frame.assign(id=frame.index // (6 * width), task=frame.index // width, takes=1 * takes)


def read(frame, **options):
    return bp.read(frame, outcome="y", respondent="id", task="task", factors=list(MARKET), **options)


def true_shares(kind):
    return softmax(np.append(MARKET.to_numpy() @ WORTH, [NONE] * (kind == "dual")))


@pytest.mark.parametrize(
    ("kind", "width"), [("best-worst", 4), ("dual", 2), slow("allocation", 3), slow("allocation", 2)]
)
def test_shares_recover_the_truth_and_so_does_a_simulated_study(kind, width):
    data = read(answered(kind, width), **OPTIONS[kind])
    fit = quiet_fit(data, Logit("none"), draws=40)
    shares = bp.shares(fit, MARKET, progress=False)
    assert (np.abs(shares["estimate"] - true_shares(kind)) < 3 * shares["delta_se"]).all()
    assert shares["delta_se"].max() < 0.015
    again = bp.simulate(fit, seed=1)
    assert repr(again).splitlines()[0] == repr(data).splitlines()[0]
    refitted = quiet_fit(again, Logit("none"), draws=40).summary()
    assert (np.abs(refitted["estimate"] - fit.summary()["estimate"]) < 3.5 * refitted["delta_se"]).all()
    assert set(again.outcome.round(9).ravel()) == set(data.outcome.round(9).ravel())


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "width"), [("best-worst", 3), ("dual", 2), ("allocation", 2)])
def test_policies_held_out_values_and_saved_files_are_about_first_choices(kind, width, tmp_path):
    data = read(answered(kind, width), **OPTIONS[kind])
    fit = quiet_fit(data, Logit("none"), draws=40)
    fit.save(tmp_path / "fit.nc")
    loaded = bp.load(tmp_path / "fit.nc")
    np.testing.assert_array_equal(bp.simulate(loaded).outcome, bp.simulate(fit).outcome)
    result = bp.optimize(loaded, bp.KL(0.1), progress=False)
    assert repr(data).split(" among")[0].removeprefix("Conjoint: ") in repr(result)

    profiles = np.indices((2, 2, 2)).reshape(3, -1).T
    chance = np.array([result.policy()[factor]["1"] for factor in MARKET])
    policy = np.where(profiles, chance, 1 - chance).prod(axis=1)
    pull = np.exp(profiles @ WORTH)
    rivals = pull if width == 2 else np.add.outer(pull, pull).ravel()
    truth = policy @ (pull[:, None] / (pull[:, None] + rivals + np.exp(NONE) * (kind == "dual"))).mean(axis=1)
    value = result.summary("value").iloc[0]
    assert abs(value["estimate"] - truth) < 3 * value["delta_se"]
    held_out = bp.cross_fit(data, Logit("none"), bp.KL(0.1), folds=2, progress=False).loc["ips"]
    assert abs(held_out["estimate"] - truth) < 3 * held_out["se"] < 0.06


@pytest.mark.parametrize("kind", OPTIONS)
def test_effects_are_about_first_choices_and_the_table_comes_back(kind):
    frame = answered(kind, tasks=300)
    data = read(frame, **OPTIONS[kind])
    first = {
        "best-worst": frame["y"] == 1,
        "dual": frame["y"] * frame["takes"],
        "allocation": frame["y"] / 100,
    }
    expected = first[kind].groupby(frame["fee"]).mean()
    np.testing.assert_allclose(bp.marginal_means(data).loc["fee", "estimate"], expected)
    back = read(data.to_frame(), **OPTIONS[kind])
    np.testing.assert_allclose(back.outcome, data.outcome)
    assert back.design == data.design


@pytest.mark.parametrize("options", [{}, NO_TASK])
@pytest.mark.parametrize(
    ("codes", "coding"),
    [
        ({2: np.nan, 3: np.nan}, "rank"),
        ({2: 0, 3: 0}, "best-worst"),
        ({2: np.nan, 3: np.nan, 4: -1}, "best-worst"),
    ],
)
def test_every_way_to_write_a_best_and_a_worst(codes, coding, options):
    frame = ranked()
    expected = read_fully(
        frame.replace({"chosen": {2: 0, 3: 0, 4: -1}}), coding="best-worst", missing=[0, -1]
    )
    assert expected.outcome.ravel().tolist() == ((frame["chosen"] == 1) * 1 - (frame["chosen"] == 4)).tolist()
    coded = frame.replace({"chosen": codes})
    if coding == "best-worst" or not options:
        assert_same(read_fully(coded, coding=coding, **options), expected)
    sides = wide(frame).assign(**wide(frame.replace({"chosen": codes}).fillna(0)).filter(like="chosen"))
    assert_same(read_wide(sides, 4, outcome=[f"chosen_{j}" for j in (1, 2, 3, 4)], coding=coding), expected)


def test_two_columns_may_name_the_best_and_the_worst():
    frame = ranked()
    ends = {name: frame["side"][frame["chosen"] == rank].to_numpy() for name, rank in (("b", 1), ("w", 4))}
    data = read_wide(wide(frame).assign(**ends), 4, outcome=["b", "w"], coding="best-worst")
    assert_same(data, read_fully(frame.replace({"chosen": {2: 0, 3: 0}}), coding="best-worst"))


def test_a_task_may_lack_its_worst_but_not_its_best():
    frame = answered("best-worst", tasks=60)
    frame.loc[(frame["task"] == 0) & (frame["y"] == -1) | (frame["task"] == 1) & (frame["y"] == 1), "y"] = 0
    with pytest.warns(bp.AnalysisWarning, match="Dropped 1 task with no best"):
        assert read(frame, coding="best-worst").outcome.sum(axis=1).tolist() == [1] + [0] * 58
    with pytest.raises(bp.InputError, match=r"holds '2'\. Code the best as 1"):
        read(frame.replace({"y": {-1: 2}}), coding="best-worst")


def test_the_best_of_two_is_a_choice():
    frame = answered("best-worst", 2, 60)
    assert_same(read(frame, coding="best-worst"), read(frame.replace({"y": {-1: 0}})))


@pytest.mark.parametrize("width", [2, 3])
def test_points_are_never_quiet_ratings_and_their_total_does_not_matter(width):
    frame = answered("allocation", width, 60)
    for task in ("task", None):
        roles = {"outcome": "y", "respondent": "id", "task": task, "factors": list(MARKET)}
        with pytest.raises(bp.InputError, match='`coding="allocation"`'):
            bp.read(frame, **roles)
        data = bp.read(frame, **roles, coding="allocation")
        assert_same(data, read(frame.assign(y=frame["y"] * (1 + frame["id"] % 2)), coding="allocation"))
    assert_same(read(frame.replace({"y": {0: np.nan}}), coding="allocation"), data)
    with pytest.raises(bp.InputError, match="`missing`"):
        read(frame.assign(y=frame["y"].mask(frame.index == 0, -1)), coding="allocation")
    with pytest.raises(bp.InputError, match="`reliability` corrects choices"):
        bp.amce(data, reliability=0.8)


@pytest.mark.slow
def test_a_pairs_points_count_as_one_choice_split_in_proportion():
    frame = answered("allocation", 2, 300)
    data = read(frame, coding="allocation")
    share = frame["y"].to_numpy()[::2] / 100
    fit = quiet_fit(data, Logit("none"), draws=8, robust=False)
    mean = fit.predict(data)
    assert fit.log_loss(data) == pytest.approx(-np.mean(xlogy(share, mean) + xlogy(1 - share, 1 - mean)))
    exported = fit.to_arviz(log_likelihood="task", progress=False)
    utility = data.tasks.onehot @ exported["posterior"]["main"].to_numpy()[0, 0].ravel()
    first = expit(utility[:, 0] - utility[:, 1])
    expected = share * np.log(first) + (1 - share) * np.log(1 - first)
    np.testing.assert_allclose(exported["log_likelihood"]["outcome"][0, 0], expected, atol=1e-8)
    gaps = data.tasks.onehot[:, 0] - data.tasks.onehot[:, 1]
    linear = quiet_fit(data, Linear("none"), draws=8).summary().loc["main", "estimate"]
    np.testing.assert_allclose(linear, np.linalg.lstsq(gaps, share - 0.5)[0], atol=0.003)


def test_a_second_answer_in_every_layout():
    frame = table().assign(takes=np.repeat(np.random.default_rng(0).choice(["Yes", "No", ""], 90), 2))
    data = read_fully(frame, dual_response={"takes": "no"})
    assert data.tasks.is_none[:, 2].tolist() == (frame["takes"] != "")[::2].tolist()
    assert data.outcome[:, 2].tolist() == (frame["takes"] == "No")[::2].tolist()
    assert (data.outcome[:, :2] > 0).ravel().tolist() == frame["chosen"].tolist()
    once = frame.assign(takes=frame["takes"].where(frame["chosen"] == 1).replace("", "NA"))
    assert_same(read_fully(once, dual_response={"takes": 0}), data)
    assert_same(read_fully(data.to_frame(), dual_response={"takes": 0}), data)
    rows = wide(frame).assign(takes=frame["takes"][::2].to_numpy())
    assert_same(read_wide(rows, 2, dual_response={"takes": "No"}), data)
    second = {f"T{t}": ["text", "id", *rows["takes"][t - 1 :: 3]] for t in (1, 2, 3)}
    responses = export(frame).assign(**second)
    assert_same(read_qualtrics(responses, dual_response=dict.fromkeys(second, "No")), data)
    with pytest.raises(bp.InputError, match="for each of the 3 tasks"):
        read_qualtrics(responses, dual_response={"T1": "No"})


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({}, {"dual_response": {"takes": 2}}, "Choose from '0', '1'|Choose from '1', '0'"),
        ({}, {"dual_response": "takes"}, "must be"),
        ({}, {"coding": "rating"}, "follows a forced choice"),
        ({}, {"none": {"fee": 1, "info": 1, "alarm": 1}}, "follows a forced choice"),
        ({"takes": lambda f: f["takes"].mask(f["task"] == 0, -99)}, {}, "`missing="),
        ({"takes": lambda f: f["takes"] * f["y"]}, {}, "one value for each task"),
    ],
)
def test_a_second_answer_that_would_be_misread(change, options, message):
    with pytest.raises(bp.InputError, match=message):
        read(answered("dual", tasks=60).assign(**change), **OPTIONS["dual"] | options)


def issues(shared):
    return bp.read(
        shared / "issues_best_worst.csv", outcome="value", respondent="id", task="block", coding="best-worst"
    )


def test_the_issues_study_has_the_maximum_likelihood_of_scipy(shared):
    data = issues(shared)
    main = quiet_fit(data, Logit("none"), draws=8).summary().loc["main", "estimate"]
    named = main[["issue: healthcare", "issue: economy", "issue: biasmedia"]]
    np.testing.assert_allclose(named - main.mean(), [1.063, 0.904, -1.233], atol=1e-3)
    utility = data.tasks.onehot @ main.to_numpy()
    best = softmax(utility, axis=1)[data.outcome == 1]
    worst = softmax(np.where(data.outcome == 1, -np.inf, -utility), axis=1)[data.outcome == -1]
    assert np.log(best * worst).sum() == pytest.approx(-10284.83, abs=0.01)


@pytest.mark.slow
def test_a_hierarchical_model_of_the_issues_predicts_held_out_first_choices(shared):
    data = issues(shared)
    held = np.arange(data.n_tasks) % 13 == data.tasks.respondent % 13
    fit, _ = with_warnings(quiet_fit, data.take(~held), Hierarchical(), draws=200)
    hits = fit.predict(data.take(held), "known").argmax(axis=1) == data.outcome[held].argmax(axis=1)
    assert hits.mean() > 0.6
