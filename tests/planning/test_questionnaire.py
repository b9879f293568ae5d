import pickle

import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import bayespolicy as bp
from tests import journeys
from tests.planning import pilots
from tests.planning.pilots import DESIGN, pilot

FACTORS = list(DESIGN.factors)


@pytest.fixture(scope="module")
def result():
    return bp.optimize(pilot())


@pytest.fixture(scope="module")
def wave(result):
    return bp.questionnaire(result, tasks=10, versions=40)


@given(st.integers(1, 5), st.integers(0, 100))
def test_random_tasks_keep_to_the_design_and_hold_no_profile_twice(alternatives, seed):
    design = bp.Design({"a": [0, 1], "b": [0, 1, 2]}, forbid=[{"a": [1], "b": [2]}])
    table = bp.questionnaire(design, tasks=4, versions=5, alternatives=alternatives, seed=seed)
    assert list(table) == ["version", "task", "profile", "a", "b", "randomised"]
    assert len(table.drop_duplicates(["version", "task", "a", "b"])) == 20 * alternatives
    assert not ((table["a"] == "1") & (table["b"] == "2")).any()
    assert table["randomised"].all()


def test_uneven_levels_favour_no_side():
    design = bp.Design({"a": [0, 1, 2]}, {"a": {0: 0.7, 1: 0.2, 2: 0.1}})
    table = bp.questionnaire(design, tasks=10, versions=400)
    first, second = (table["a"] == "0").groupby(table["profile"]).mean()
    assert first == pytest.approx(second, abs=0.04)


def test_versions_are_varied_balanced_and_partly_random(wave):
    assert (wave.groupby("version")["randomised"].mean() == 0.2).all()
    designed = wave[wave["randomised"] == 0]
    profile = designed[FACTORS].astype(str).sum(axis=1)
    tasks = profile.groupby([designed["version"], designed["task"]]).agg(frozenset)
    assert (tasks.map(len) == 2).all()
    assert (tasks.groupby("version").nunique() == 8).all()
    for factor in FACTORS:
        sides = pd.crosstab([wave["version"], wave[factor]], wave["profile"])
        assert (sides[1] - sides[2]).abs().mean() < 1.3  # chance would give 2 or more
    assert wave.attrs["criterion"] < 0.9 * wave.attrs["random_criterion"]


def test_the_seed_decides_the_questionnaire(result, wave):
    pd.testing.assert_frame_equal(bp.questionnaire(result, tasks=10, versions=40), wave)


def test_a_tables_criterion_is_its_variance_by_the_logits_information():
    fit = pilot()
    slope = bp.derive(lambda rows: rows["main", "price: per unit"], fit.summary())
    table = bp.questionnaire(slope, tasks=6, versions=20, explore=0, sample_size=2000)
    total = pilots.information(pilots.columns(fit.data.to_frame()))
    total += 100 * pilots.information(pilots.columns(table))
    assert table.attrs["criterion"] == pytest.approx(np.linalg.inv(total)[-1, -1], rel=0.06)
    assert (abs(np.diff(pilots.columns(table)[..., -1])) == 2).all()  # the lowest price against the highest


def main_effects(tasks, outcome=None):
    utility = tasks.onehot @ numpyro.sample("main", dist.Normal(0, 0.5).expand([12]).to_event(1))
    numpyro.sample("outcome", dist.Bernoulli(logits=utility[:, 0] - utility[:, 1]), obs=outcome)


@pytest.mark.slow
def test_24_pairs_come_close_to_the_known_d_optimum():
    design = bp.Design({name: range(3) for name in "abcd"})
    prior = bp.fit(bp.simulate(design, main_effects, {"main": np.zeros(12)}), main_effects, prior_only=True)
    table = bp.questionnaire(prior, tasks=24, versions=1, explore=0)
    x = np.eye(3)[table[list("abcd")].astype(int)].reshape(24, 2, 12)
    spectrum = np.linalg.eigvalsh(np.cov(np.vstack([x[:, 0] - x[:, 1], x[:, 1] - x[:, 0]]).T, ddof=0))
    assert np.exp(-np.log(spectrum[4:]).mean()) < 1.05  # at the optimum, all eight are 1
    with pytest.raises(bp.InputError, match="at least 8 in all"):
        bp.questionnaire(prior, tasks=7, versions=1)
    with pytest.raises(bp.InputError, match="cannot take 3"):
        bp.questionnaire(prior, tasks=24, versions=1, alternatives=3)


def test_the_round_trip_keeps_the_pilots_design_and_its_effects_use_the_random_tasks(wave, tmp_path):
    wave.to_csv(tmp_path / "wave.csv", index=False)
    answered = pilots.answered(wave, 10)
    picks = answered[answered["chosen"] == 1].pivot(index="version", columns="task", values="profile")
    picks = picks.add_prefix("Q")
    read = bp.read_answers(picks, tmp_path / "wave.csv", choices=list(picks), version="version")
    both = bp.combine(pilot().data, read)
    assert (both.design, both.n_tasks) == (DESIGN, 2000)
    frame = both.to_frame()
    random = bp.read(frame[frame["randomised"] == 1], **pilots.ROLES, design=DESIGN)
    np.testing.assert_allclose(bp.amce(both)["estimate"], bp.amce(random)["estimate"])
    again = bp.simulate(pd.read_csv(tmp_path / "wave.csv"), pilot()).to_frame()
    pd.testing.assert_frame_equal(again[[*FACTORS, "randomised"]], wave[[*FACTORS, "randomised"]])


@pytest.mark.slow
def test_labels_keep_their_places_and_their_own_levels():
    fit = bp.fit(journeys.read(journeys.table()), pilots.MODEL, draws=100)
    table = bp.questionnaire(fit, tasks=5, versions=10)
    assert table["mode"].tolist() == journeys.MODES * 50
    shown = table[journeys.FACTORS].astype({"minutes": int, "fare": int, "mode": str, "wifi": object})
    assert len(shown.fillna("").merge(journeys.PROFILES.fillna(""))) == len(table)
    assert table.attrs["criterion"] < table.attrs["random_criterion"]
    assert bp.simulate(table, fit).to_frame()["wifi"].isna().sum() == 50


@pytest.mark.slow
def test_none_counts_as_an_alternative_and_gets_no_row():
    fit = bp.fit(bp.simulate(DESIGN, with_none, {"slope": -0.3}, alternatives=3, none=True), pilots.MODEL)
    with pytest.raises(bp.InputError, match=r'study offered "none".*Leave `none` out'):
        bp.simulate(fit, none=False)
    assert bp.questionnaire(fit, tasks=4, versions=5)["profile"].max() == 2
    table = bp.questionnaire(fit, tasks=4, versions=5, alternatives=4)
    assert table["profile"].max() == 3
    assert bp.simulate(table, fit).tasks.is_none.sum(axis=0).tolist() == [0, 0, 0, 20]


def with_none(tasks, outcome=None):
    bp.models.observe(tasks, numpyro.sample("slope", dist.Normal()) * tasks.numeric["price"], outcome)


def test_a_pickled_table_holds_no_fit():
    pickled = pickle.dumps(pilot().summary())
    assert b"Conjoint" not in pickled
    with pytest.raises(bp.InputError, match="fit behind it is not at hand"):
        bp.questionnaire(pickle.loads(pickled), tasks=5, versions=5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"alternatives": 19}, "allows 18 profiles"),
        ({"tasks": 1, "versions": 3}, "too few to identify"),
        ({"explore": 20}, "from 0 to 1"),
        ({"versions": 10**6}, "over the limit"),
        ({"sample_size": 10}, "Leave `sample_size` out"),
        ({"source": "pilot.csv"}, "must be a Fit, a Result"),
        ({"source": pd.DataFrame({"estimate": [1.0]})}, "keeps no draws"),
        ({"source": bp.Design({"task": [1, 2]})}, "its own column 'task'"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(bp.InputError, match=message):
        bp.questionnaire(**{"source": DESIGN, "tasks": 5, "versions": 5} | options)
