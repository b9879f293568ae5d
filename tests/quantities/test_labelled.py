"""Questions about a labelled study, against enumeration."""

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy.special import expit, softmax

import bayespolicy as bp
from bayespolicy.inference.fit import fitted_of
from bayespolicy.questions.elections import game_question
from tests import journeys
from tests.journeys import FACTORS, MODES, PROFILES, THETA, chances, known_fit, read, table, utility, values
from tests.support import spread_draws

pytestmark = pytest.mark.slow

MARKET = pd.DataFrame(
    [("Air", 70, 60, "Yes"), ("Bus", 130, 20, "No"), ("Car", 100, 40, None)], columns=FACTORS
)
IS_BUS = (PROFILES["mode"] == "Bus").to_numpy()
SPREAD = 1e-4


def value(fit, policy, **options):
    return bp.evaluate(fit, policy, **options)["estimate"].item()


def marginals(weights):
    """The policy's table for a distribution over the profiles."""
    return np.concatenate([pd.Series(weights).groupby(PROFILES[name]).sum() for name in FACTORS])


def test_shares_take_any_value_and_warn_outside_the_labels_range():
    fit = known_fit()
    np.testing.assert_allclose(bp.shares(fit, MARKET)["estimate"], softmax(utility(MARKET)))
    faster = MARKET.assign(minutes=[70, 90, 100])
    with pytest.warns(bp.AnalysisWarning, match="at 90, outside the range of 120 to 150.*for 'Bus'"):
        np.testing.assert_allclose(bp.shares(fit, faster)["estimate"], softmax(utility(faster)))
    curve = bp.price_curve(fit, MARKET, "minutes", product=1).loc["share"]
    assert (curve.index.min(), curve.index.max()) == (120, 150)


def test_products_and_rivals_may_be_in_a_file(tmp_path):
    path = tmp_path / "market.csv"
    market = MARKET.set_axis(["air", "bus", "car"])
    market.to_csv(path, sep=";")
    shares = bp.shares(known_fit(), path)["estimate"]
    assert shares.to_dict() == pytest.approx(dict(zip(market.index, softmax(utility(MARKET)), strict=True)))
    curve = bp.price_curve(known_fit(), str(path), "minutes", product="bus", prices=[130])
    assert curve["estimate"].item() == pytest.approx(shares["bus"])
    market[1:].to_csv(path)
    assert value(known_fit(), MARKET.iloc[0].to_dict(), opponent=path) == pytest.approx(shares["air"])


@pytest.mark.parametrize(
    ("ask", "argument"),
    [
        (lambda fit, path: bp.elasticities(fit, path, "fare"), "products"),
        (
            lambda fit, path: bp.price_equilibrium(fit, path, "fare", margin=bp.Margin({"fare": 1})),
            "products",
        ),
        (lambda fit, path: bp.simulator(fit, path, path.with_suffix(".html")), "products"),
        (lambda fit, path: bp.best_lines(fit, 1, own=path, opponent=MARKET), "own"),
        (lambda fit, path: bp.best_lines(fit, 1, opponent=path), "opponent"),
        (lambda fit, path: bp.best_profiles(fit, opponent=path), "opponent"),
        (lambda fit, path: bp.optimize(fit, opponent=path), "opponent"),
        (lambda fit, path: bp.cross_fit(fit.data, opponent=path), "opponent"),
        (lambda fit, path: bp.tune(fit.data, opponent=path), "opponent"),
    ],
)
def test_every_question_names_a_mistake_in_such_a_file(tmp_path, ask, argument):
    MARKET.replace("Bus", "Tram").to_csv(tmp_path / "market.csv", index=False)
    with pytest.raises(bp.InputError, match=f"In `{argument}`: Unknown level of 'mode': 'Tram'"):
        ask(known_fit(), tmp_path / "market.csv")


@pytest.mark.parametrize(
    ("wifi", "message"),
    [(["No", "No", "No"], "does not apply to the label of '2'"), ([None] * 3, "is empty")],
)
def test_products_leave_empty_just_what_does_not_apply(wifi, message):
    with pytest.raises(bp.InputError, match=message):
        bp.shares(known_fit(), MARKET.assign(wifi=wifi))


@pytest.mark.parametrize(
    ("model", "logits"),
    [
        (journeys.program, np.asarray),
        (journeys.program_without_utility, journeys.bent),
    ],
)
def test_a_profile_meets_the_other_labels(model, logits):
    fit = known_fit(model)
    close = {"abs": 1e-6}
    truth = values(logits=logits)
    assert value(fit, {}) == pytest.approx(1 / 3, **close)
    assert value(fit, {"mode": "Bus"}) == pytest.approx(truth[IS_BUS].mean(), **close)
    cheap = values(opponents=PROFILES[PROFILES["fare"] == 20], logits=logits)
    assert value(fit, {"mode": "Bus"}, opponent={"fare": 20}) == pytest.approx(cheap[IS_BUS].mean(), **close)


def test_a_policy_may_take_a_label_beyond_its_range():
    with pytest.warns(bp.AnalysisWarning, match="for 'Bus'"):
        found = value(known_fit(), {"mode": "Bus", "minutes": 50})
    assert found == pytest.approx(values(PROFILES[IS_BUS].assign(minutes=50)).mean(), abs=1e-6)


@pytest.mark.parametrize(
    ("policy", "options", "message"),
    [
        ({"mode": "Car", "wifi": "Yes"}, {}, "applies to none of its labels"),
        ({"mode": "Car"}, {"opponent": {"mode": "Bus"}}, "'Car' needs 2 of the others"),
    ],
)
def test_what_no_labelled_task_could_show(policy, options, message):
    with pytest.raises(bp.InputError, match=message):
        bp.evaluate(known_fit(), policy, **options)


def test_a_policy_over_all_labels(tmp_path):
    """The fare is its one independent factor, so with that fixed the optimum is the Gibbs distribution."""
    fit = known_fit()
    result = bp.optimize(fit, bp.KL(0.1), allow={"fare": [40]})
    gibbs = chances() * (PROFILES["fare"] == 40) * np.exp(values() / 0.1)
    gibbs /= gibbs.sum()
    np.testing.assert_allclose(result.summary()["estimate"], marginals(gibbs), atol=1e-5)
    assert value(fit, result.policy()) == pytest.approx(gibbs @ values(), abs=1e-5)
    drawn = result.sample(200)
    assert drawn["wifi"].isna().equals(drawn["mode"] == "Car")
    assert np.isfinite(bp.score(result, drawn[:20])["estimate"]).all()
    result.save(tmp_path / "result.nc")
    assert bp.load(tmp_path / "result.nc").policy() == result.policy()
    result.report(tmp_path / "report.html")
    assert "other levels of" in (tmp_path / "report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(("mode", "integration"), [("Car", "auto"), ("Bus", "nodes")])
def test_a_policy_for_one_label_is_factored(mode, integration):
    fit = known_fit()
    result = bp.optimize(fit, bp.KL(0.1), allow={"mode": [mode]}, integration=integration)
    policy = result.policy()
    assert list(policy) == FACTORS[: 3 + (mode == "Bus")]
    own = PROFILES[PROFILES["mode"] == mode]
    weights = np.prod([own[name].astype(str).map(policy[name]) for name in policy], axis=0)
    assert weights.sum() == pytest.approx(1)
    assert result.summary("value").loc["optimum", "estimate"] == pytest.approx(
        weights @ values(own), abs=3e-4
    )
    # Each factor's probabilities are the best response to the mean value of its levels.
    for name in ("minutes", "fare"):
        by_level = (
            pd.DataFrame({"value": weights * values(own), "weight": weights})
            .groupby(own[name].to_numpy())
            .sum()
        )
        np.testing.assert_allclose(
            by_level["weight"], softmax(by_level["value"] / by_level["weight"] / 0.1), atol=2e-3
        )


@pytest.mark.parametrize(
    ("model", "logits"), [(journeys.program, np.asarray), (journeys.program_without_utility, journeys.bent)]
)
def test_the_best_profiles_and_their_margins(model, logits):
    margin = bp.Margin({"fare": 1, "wifi": {"No": 5}})
    best = bp.best_profiles(known_fit(model), 39, margin=margin)
    profits = values(logits=logits) * (PROFILES["fare"] + 5 * (PROFILES["wifi"] == "No"))
    np.testing.assert_allclose(best["estimate"], np.sort(profits)[::-1], atol=1e-3)
    assert best["wifi"].isna().equals(best["mode"] == "Car")


def test_a_task_with_room_for_two_of_the_labels():
    frame = table(300)
    frame = (
        frame[frame.index % 3 != frame.index // 3 % 3]
        .groupby(["id", "task"])
        .filter(lambda task: task["chosen"].any())
    )
    design = known_fit().data.design
    fit = bp.Fit.from_draws(journeys.program, read(frame, design=design), spread_draws(THETA, SPREAD))
    wins = expit(utility(PROFILES[IS_BUS])[:, None] - utility(PROFILES[~IS_BUS])) @ (1.5 * chances()[~IS_BUS])
    assert value(fit, {"mode": "Bus"}) == pytest.approx(wins.mean(), abs=1e-6)
    best = bp.best_profiles(fit, 1, allow={"mode": "Bus"})
    assert best["estimate"].item() == pytest.approx(wins.max(), abs=1e-6)


def test_labels_meet_only_as_they_did_in_the_study():
    """Most tasks are pairs, and each of those has the bus."""
    data = read(table(2000, offered=0.45), available="offered")
    fit = bp.Fit.from_draws(journeys.program, data, spread_draws(THETA, SPREAD))
    air, bus, car = (utility(PROFILES[PROFILES["mode"] == mode]) for mode in MODES)
    truth = expit(car[:, None] - bus).mean()
    assert value(fit, {"mode": "Car"}) == pytest.approx(truth, abs=1e-6)
    asked = value(fit, {"mode": "Car"}, opponent={"mode": "Air"})
    assert asked == pytest.approx(expit(car[:, None] - air).mean(), abs=1e-6)
    model = bp.models.Logit("none", by_label="minutes")
    with pytest.warns(bp.AnalysisWarning, match="differ from the usual ones"):
        held = bp.cross_fit(data, model, bp.KL(1e4), allow={"mode": ["Car"]}, folds=2)
    assert (abs(held["estimate"] - truth) < 3 * held["se"]).all()
    assert held["se"].max() < 0.02
    trios = data.tasks.available.all(axis=1)
    with pytest.raises(bp.InputError, match="none offered 'Car'"):
        bp.cross_fit(data.take(trios | ~data.tasks.available[:, 2]), model, folds=2)


def test_an_empty_cell_is_scored_by_whether_the_factor_applies():
    players = (bp.Player(mode, allow={"mode": mode}) for mode in ("Bus", "Car"))
    result = bp.minimax(known_fit(), bp.Game(*players))
    with pytest.warns(bp.AnalysisWarning, match="leaves out"):
        found = bp.score(result, MARKET[1:].assign(minutes=120, wifi=None))["estimate"]
    for row, mode, wifi in (("1", "Bus", 0.5), ("2", "Car", 1)):
        policy = result.policy(mode)
        chance = policy["minutes"]["120"] * policy["fare"][str(MARKET["fare"][int(row)])] * wifi
        assert found[row, f"log probability: {mode}"] == pytest.approx(np.log(chance))


def test_a_models_effects_warn_of_a_label_beyond_its_range():
    with pytest.warns(bp.AnalysisWarning, match="outside the range"):
        bp.marginal_means(known_fit(), distribution={"minutes": 120})


def test_a_models_effects():
    truth = PROFILES.assign(value=values(), weight=chances())
    means = truth.assign(total=truth["value"] * truth["weight"])
    expected = [means.groupby(name)["total"].sum() / means.groupby(name)["weight"].sum() for name in FACTORS]
    np.testing.assert_allclose(
        bp.marginal_means(known_fit())["estimate"], np.concatenate(expected), atol=1e-6
    )
    with pytest.warns(bp.AnalysisWarning, match="minutes: 50.* are NaN"):
        effects = bp.amce(known_fit(), baseline={"minutes": 120})["estimate"]
    by_minutes = truth.groupby(["mode", "minutes"])["value"].mean().unstack()
    assert effects["minutes", "150"] == pytest.approx((by_minutes[150] - by_minutes[120]).mean(), abs=1e-6)
    assert effects["mode", "Car"] == pytest.approx(expected[0]["Car"] - expected[0]["Air"], abs=1e-6)


def test_a_label_that_a_distribution_leaves_out_follows_its_other_factors():
    cheap = PROFILES[PROFILES["fare"] == 20]
    expected = cheap.assign(value=values(cheap, opponents=cheap)).groupby("mode")["value"].mean()
    with pytest.warns(bp.AnalysisWarning, match="minutes: 50.* are NaN"):
        found = bp.marginal_means(known_fit(), distribution={"mode": "Bus", "fare": 20})
    np.testing.assert_allclose(found.loc["mode", "estimate"], expected, atol=1e-6)


@pytest.mark.parametrize("mode", ["Bus", "Car"])
def test_willingness_to_pay_for_one_label(mode):
    found = bp.willingness_to_pay(known_fit(), "fare", allow={"mode": mode})["estimate"]
    slopes = dict(zip(MODES, THETA[2:5], strict=True))
    assert found["minutes", "per unit"] == pytest.approx(-slopes[mode] / THETA[5], rel=1e-5)
    assert found["wifi", "Yes"] == pytest.approx(
        np.nan if mode == "Car" else -THETA[6] / THETA[5], nan_ok=True
    )
    # A car meets a flight of the same length, which has wifi half the time. All shares are nearly linear.
    lead = THETA[1] + (slopes["Car"] - slopes["Air"]) * 120 - THETA[6] / 2
    assert found["mode", "Car"] == pytest.approx(-lead / THETA[5], rel=1e-5)


def test_a_factors_utilities_are_among_the_labels_that_have_it():
    found = bp.utilities(known_fit())["estimate"]
    np.testing.assert_allclose(found["wifi"], [-THETA[6] / 2, THETA[6] / 2])
    np.testing.assert_allclose(found["fare"], THETA[5] * np.array([-20, 0, 20]), atol=1e-9)


def test_a_program_that_knows_labels_by_their_place_is_refused():
    def by_place(tasks, outcome=None):
        constants = numpyro.sample("main", dist.Normal(0, 1).expand([3]).to_event(1))
        bp.models.observe(tasks, constants - 0.03 * tasks.numeric["fare"], outcome)

    fit = bp.Fit.from_draws(by_place, read(table()), spread_draws([0, 1, 2], 0.1))
    with pytest.raises(bp.InputError, match=r"factor_columns\(tasks, 'mode'\)"):
        bp.shares(fit, MARKET)


def test_simulated_tasks_are_like_the_studys():
    data = read(table(offered=0.7), available="offered")
    fit = bp.Fit.from_draws(journeys.program, data, spread_draws(THETA, SPREAD))
    simulated = bp.simulate(fit, respondents=1000)
    frame = simulated.to_frame()
    assert frame["profile"].equals(frame["mode"].cat.codes.astype(int) + 1)
    np.testing.assert_allclose(
        simulated.tasks.available.mean(axis=0), data.tasks.available.mean(axis=0), atol=0.02
    )
    assert read(frame, outcome="outcome", respondent="respondent").design == data.design
    pairs = bp.simulate(fit.data.design, journeys.program, {"main": THETA}, alternatives=2).tasks.levels[
        ..., 0
    ]
    assert len(np.unique(pairs, axis=0)) == 6
    assert (pairs[:, 0] != pairs[:, 1]).all()
    with pytest.raises(bp.InputError, match="cannot have 4 profiles"):
        bp.simulate(fit, alternatives=4)


def test_the_truth_of_replications_is_for_the_labels_that_their_questionnaire_sets_together():
    def analysis(fit):
        found.append(bp.evaluate(fit, {"mode": "Bus"}))
        return found[-1]

    found = []
    wave = bp.questionnaire(known_fit().data.design, tasks=6, versions=1, alternatives=2)
    pairs = pd.concat([PROFILES[IS_BUS][:6], PROFILES[PROFILES["mode"] == "Air"][:6]])
    wave[FACTORS] = pairs.to_numpy()[np.arange(12).reshape(2, 6).T.ravel()]
    with pytest.raises(bp.InputError, match="Every replication failed"):
        bp.replicate(wave, known_fit(), analysis=analysis, replications=2, fitting={"method": "magic"})
    leads = utility(PROFILES[IS_BUS])[:, None] - utility(PROFILES[PROFILES["mode"] == "Air"])
    assert found[0]["estimate"].item() == pytest.approx(expit(leads).mean(), abs=1e-5)


def test_a_simulated_respondent_chooses_only_what_is_offered():
    def heedless(tasks, outcome=None):
        logits = numpyro.sample("main", dist.Normal(0, 1)) * tasks.numeric["fare"]
        numpyro.sample("outcome", dist.Categorical(logits=logits), obs=outcome)

    fit = bp.fit(read(table(offered=0.7), available="offered"), heedless, method="laplace", draws=20)
    simulated = bp.simulate(fit, parameters={"main": 0.0}, respondents=1000)
    offered = simulated.tasks.available
    chosen = np.eye(3)[simulated.outcome]
    assert not chosen[~offered].any()
    expected = offered / offered.sum(axis=1, keepdims=True)
    np.testing.assert_allclose(chosen.mean(axis=0), expected.mean(axis=0), atol=0.025)


def with_pieces(tasks, outcome=None):
    bp.models.observe(tasks, bp.models.part_worths(tasks, by_label="minutes"), outcome)


@pytest.mark.parametrize(
    ("model", "site"),
    [
        (bp.models.Logit("none", by_label="minutes"), "main"),
        (bp.models.Logit("full", by_label="minutes"), "main"),
        (with_pieces, "part_worth"),
    ],
)
def test_a_slope_for_each_label(model, site):
    fit = bp.fit(read(table(2000)), model, draws=50)
    slopes = fit.summary().loc[site].loc[[f"minutes ({mode}): per unit" for mode in MODES]]
    assert (abs(slopes["estimate"] - THETA[2:5]) < 3 * slopes["delta_se"]).all()
    assert slopes["delta_se"].max() < 0.003


@pytest.mark.parametrize("model", [bp.models.Hierarchical, bp.models.Mixture])
def test_every_model_of_main_effects_takes_by_label(model):
    tasks = known_fit().data.tasks

    def coefficients(program):
        trace = numpyro.handlers.trace(numpyro.handlers.seed(program, 0))
        return len(jax.eval_shape(lambda: trace.get_trace(tasks)["main_raw"]["value"]))

    shapes = [coefficients(each) for each in (model(), model(by_label=["minutes", "wifi"]))]
    assert shapes == [5, 5 + 2 + 1]


def test_ratings_by_label_are_refused_if_a_label_lacks_levels():
    frame = table().assign(chosen=utility, task=lambda rows: rows.index)
    data = read(frame, numeric=["fare"], labels="mode")
    with pytest.raises(bp.InputError, match=r"'minutes'.*every level in every label\. Leave .* out\.$"):
        bp.fit(data, bp.models.Linear(by_label="minutes"))


def test_by_label_needs_labels():
    with pytest.raises(bp.InputError, match="Read the study with `labels`"):
        bp.fit(bp.datasets.candidates(), bp.models.Logit(by_label="party"))
    with pytest.raises(bp.InputError, match="holds the labels themselves"):
        bp.fit(read(table()), bp.models.Logit(by_label="mode"))


def test_held_out_values_are_against_the_other_labels():
    data = read(table(2000))
    model = bp.models.Logit("none", by_label="minutes")
    held = bp.cross_fit(data, model, bp.KL(1e4), allow={"mode": ["Bus"]}, folds=2)
    np.testing.assert_allclose(
        held.loc[["doubly_robust", "ips"], "estimate"], values()[IS_BUS].mean(), atol=0.01
    )
    with pytest.raises(bp.InputError, match="against the other labels"):
        bp.cross_fit(data, model, opponent={"fare": 20})


def test_an_interaction_with_the_label_is_among_the_labels_that_have_the_factor():
    frame = table(300)
    found = bp.amie(read(frame, factors=["mode", "wifi"], numeric=[]), pairs=[("mode", "wifi")])["estimate"]
    means = frame.groupby(["mode", "wifi"])["chosen"].mean().to_numpy()
    signs = np.array([1, -1, -1, 1])
    np.testing.assert_allclose(found, signs * (signs @ means) / 4, atol=1e-9)


def test_elasticities_are_at_each_labels_own_slope():
    shares = softmax(utility(MARKET))
    expected = (np.eye(3) - shares) * THETA[2:5] * MARKET["minutes"].to_numpy()
    found = bp.elasticities(known_fit(), MARKET, "minutes")["estimate"]
    np.testing.assert_allclose(found.to_numpy().reshape(3, 3), expected, atol=1e-8)


def test_equilibrium_fares_and_the_best_line():
    found = bp.price_equilibrium(known_fit(), MARKET, "fare", margin=bp.Margin({"fare": 1}, base=-5))
    fares = found.loc["price", "estimate"].to_numpy()
    markups = -1 / (THETA[5] * (1 - softmax(utility(MARKET.assign(fare=fares)))))
    np.testing.assert_allclose(fares, np.minimum(5 + markups, 60), rtol=1e-6)

    line = bp.best_lines(known_fit(), 2, 1, opponent=MARKET)
    best = np.exp(np.sort(utility(PROFILES))[-2:]).sum()
    np.testing.assert_allclose(line["estimate"], best / (best + np.exp(utility(MARKET)).sum()))


def test_a_report_prices_a_best_profile_to_which_a_factor_does_not_apply(tmp_path):
    margin = bp.Margin({"fare": 1})
    result = bp.optimize(known_fit(), opponent=MARKET[:2], margin=margin, allow={"mode": "Car"})
    result.report(tmp_path / "report.html")
    best = pd.DataFrame([("Car", 90, 60, None)], columns=FACTORS)
    share = softmax(utility(pd.concat([best, MARKET[:2]])))[0]
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert f"{60 * share:.2f}" in page
    assert ">does not apply<" in page


def with_owners(others):
    """Most people own a car, and choose between it and the bus. The others have these modes."""
    frame = table(200)
    frame["owner"] = np.where(frame["id"] < 120, "Yes", "No")
    offered = np.where(frame["owner"] == "Yes", frame["mode"] != "Air", frame["mode"].isin(others))
    frame = frame[offered].groupby(["id", "task"]).filter(lambda task: task["chosen"].any())

    def program(tasks, outcome=None):
        owns = tasks.covariates["owner"][:, None] * tasks.numeric["fare"]
        bp.models.observe(tasks, journeys._utility(tasks) + 1e-12 * owns, outcome)

    data = read(frame, covariates=["owner"], design=known_fit().data.design)
    return bp.Fit.from_draws(program, data, spread_draws(THETA, SPREAD), robust=False)


def test_people_meet_the_labels_that_they_were_offered(tmp_path):
    fit = with_owners(["Air", "Bus"])
    air, bus, car = (utility(PROFILES[PROFILES["mode"] == mode]) for mode in MODES)
    wins = np.array([expit(bus[:, None] - other).mean(axis=1) for other in (air, car)])
    found = bp.evaluate(fit, {"mode": "Bus"}, by="owner")["estimate"]
    np.testing.assert_allclose(found, wins.mean(axis=1), atol=1e-6)
    census = pd.DataFrame({"owner": ["No", "Yes"], "weight": [0.9, 0.1]})
    truth = census["weight"] @ wins.mean(axis=1)
    assert value(fit, {"mode": "Bus"}, population=census) == pytest.approx(truth, abs=1e-6)
    best = bp.best_profiles(fit, 1, allow={"mode": "Bus"}, among={"owner": "No"})
    assert best["estimate"].item() == pytest.approx(wins[0].max(), abs=1e-6)

    with pytest.warns(bp.AnalysisWarning) as caught:
        result = bp.optimize(fit, bp.KL(1e4), allow={"mode": "Bus"}, by="owner")
    assert any("no lead" in str(each.message) for each in caught)
    found = result.summary("value")["estimate"][:, "optimum"]
    np.testing.assert_allclose(found, wins.mean(axis=1), atol=1e-5)
    assert result.summary("overall")["estimate"].isna().tolist() == [False, True]
    assert "a lead of" not in str(result)
    result.report(tmp_path / "report.html")
    bp.decide(result, fit)


def test_people_who_never_had_the_usual_number_of_labels_meet_their_own():
    fit = with_owners(MODES)
    assert fit.data.n_alternatives == 3
    bus, car = (utility(PROFILES[PROFILES["mode"] == mode]) for mode in MODES[1:])
    found = bp.evaluate(fit, {"mode": "Bus"}, by="owner")["estimate"]
    np.testing.assert_allclose(found, [values()[IS_BUS].mean(), expit(bus[:, None] - car).mean()], atol=1e-6)


@pytest.mark.parametrize(
    ("field", "warned"), [({"minutes": 50}, 1), ({"minutes": 120}, 0), ({"mode": "Air"}, 0)]
)
def test_a_primarys_field_may_take_a_label_beyond_its_range(field, warned):
    bus = bp.Player("Bus", allow={"mode": "Bus"}, primary=bp.Primary(None, field))
    question = game_question(fitted_of(known_fit()), bp.Game(bus, bp.Player("Car", allow={"mode": "Car"})))
    text = "In the field of 'Bus': 'minutes' is taken at 50, outside the range of 120 to 150"
    assert [warning[: len(text)] for warning in question.warnings] == [text] * warned


@pytest.mark.parametrize("asked", [{"policy": {"price": 9}}, {"policy": {}, "opponent": {"price": 9}}])
def test_so_may_a_distribution_without_labels(asked):
    design = bp.Design(
        {"price": [1, 2, 9]}, probabilities={"price": {1: 0.5, 2: 0.5, 9: 0}}, numeric=["price"]
    )

    def model(tasks, outcome=None):
        bp.models.observe(tasks, numpyro.sample("main", dist.Normal(0, 1)) * tasks.numeric["price"], outcome)

    fit = bp.Fit.from_draws(
        model, bp.simulate(design, model, {"main": -0.1}), {"main": np.full((1, 1), -0.1)}
    )
    with pytest.warns(bp.AnalysisWarning, match="at 9, outside the range of 1 to 2"):
        bp.evaluate(fit, **asked)
