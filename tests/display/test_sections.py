"""The parts of the report that come from the fit."""

import pickle
import re

import numpy as np
import pandas as pd
import pytest

import bayespolicy as bp
from bayespolicy.display import report, sections
from bayespolicy.inference.fit import fitted_of
from bayespolicy.quantities.policies.supplement import _allowed_prices
from bayespolicy.questions.goal import Goal
from bayespolicy.results.supplement import sections_of
from tests.display.results import DRAWS, HOSTILE, altered, fitted, game, grouped, plain, primaries
from tests.display.test_report import Page
from tests.quantities import test_constraints as market

pytestmark = pytest.mark.slow

QUESTIONS = [
    "What should you do?",
    "How much does it gain?",
    "Which single profiles are best?",
    "How does the answer change with the strength?",
    "What does each factor do on its own?",
    "Can you trust it?",
    "How was it made?",
]


def written(result):
    """The page's HTML, without the pictures."""
    result._supplement(None, progress=False)
    return report.page(result, {})


def words(html):
    return " ".join(Page(html[html.index("<body") :]).text.split())


def without_tables(result):
    tree = result.tree.copy()
    tree.attrs.pop("supplement", None)
    return bp.Result(tree)


def test_the_questions_come_in_order_with_no_shorthand():
    html = written(plain())
    assert re.findall("<h2.*?>(.*?)</h2>", html) == QUESTIONS
    assert not re.findall(r"This page lacks|\b(?:rule|kinds|surface)\b", words(html))


def test_the_figures_are_those_of_the_public_functions():
    text = words(written(plain()))
    best = bp.best_profiles(fitted(), 3)
    assert f"experience {' '.join(best['experience'])}" in text
    assert "estimate " + " ".join(f"{x:.3f}" for x in best["estimate"]) in text
    results = [bp.optimize(fitted(), bp.KL(0.1)), plain(), bp.optimize(fitted(), bp.KL(0.025))]
    values = [result.summary("value").loc["optimum"] for result in results]
    estimates = " ".join(f"{value.estimate:.3f}" for value in values)
    intervals = " ".join(f"{value.delta_low:.3f} to {value.delta_high:.3f}" for value in values)
    quoted = [result.summary("debiased").loc["value"] for result in results]
    debiased = " ".join(f"{value.estimate:.3f}" for value in quoted)
    ends = " ".join(f"{value.low:.3f} to {value.high:.3f}" for value in quoted)
    own = f"Before debiasing estimate {estimates} Delta 95% {intervals}"
    assert f"strength 0.1 0.05 0.025 Value debiased {debiased} debiased 95% {ends} {own}" in text
    top = best.iloc[0]
    ends = f"{top.debiased_low:.3f} to {top.debiased_high:.3f}"
    assert f"Value debiased {top.debiased:.3f} debiased 95% {ends} Before debiasing" in text
    cut = " ".join(f"{result.policy()['taxes']['Cut']:.2f}" for result in results)
    assert f"taxes: Cut {cut}" in text
    effect = bp.amce(fitted().data).loc["experience", "Governor"]
    assert f"Governor {effect.estimate:.3f} ({effect.low:.3f} to {effect.high:.3f})" in text


def test_where_profiles_are_many_the_best_are_found_without_searching_the_draws(monkeypatch):
    best = bp.best_profiles(fitted(), 3)
    monkeypatch.setattr("bayespolicy.quantities.markets.ranking._MOST_LISTED", 100)
    result = bp.Result(without_tables(plain()).tree, _fit=fitted_of(fitted()))
    text = words(written(result))
    found = sections_of(result.tree)["best"].tables[""]
    factors = list(result.design.factors)
    assert found[factors].to_numpy().tolist() == best[factors].to_numpy().tolist()
    np.testing.assert_allclose(found[["estimate", "delta_se"]], best[["estimate", "delta_se"]], atol=2e-3)
    assert "a better one may exist" in text
    assert "chance that it is the best" not in text


def test_a_pickle_leaves_the_fit_behind_and_keeps_the_tables():
    whole = written(plain())
    pickled = pickle.dumps(plain())
    assert b"bayespolicy.inference" not in pickled
    assert written(pickle.loads(pickled)) == whole
    assert len(plain().tree.attrs["supplement"]) < 10_000


def test_a_report_does_not_take_the_place_of_another_kind_of_file(tmp_path):
    saved = tmp_path / "result.nc"
    saved.write_bytes(b"kept")
    with pytest.raises(bp.InputError, match=r"web page.*\.html"):
        plain().report(saved)
    assert saved.read_bytes() == b"kept"


def test_without_the_fit_the_page_says_what_it_lacks_and_how_to_get_it():
    assert words(written(without_tables(plain()))).count("use result.report(path, fit)") == 3
    assert words(written(game())).count("This page lacks") == 2


def test_a_given_fit_completes_the_page_and_another_is_refused(tmp_path):
    bare = without_tables(plain())
    other = bp.fit(bp.datasets.candidates(seed=1), fitted().model, draws=DRAWS)
    with pytest.raises(bp.InputError, match="not the one"):
        bare.report(tmp_path / "report.html", other)
    bare.report(tmp_path / "report.html", fitted())
    assert written(bare) == written(plain())


def test_labels_stay_text_in_every_table():
    written(plain())
    result = altered(plain(), labels=HOSTILE)
    assert Page(written(result)).tags == Page(written(plain())).tags
    assert HOSTILE["Governor"] in words(written(result)).partition(QUESTIONS[2])[2].partition(QUESTIONS[3])[0]


def test_a_refusal_costs_only_its_own_section(monkeypatch):
    def refuse(*_, **__):
        raise bp.InputError("Rename it.")

    monkeypatch.setattr("bayespolicy.quantities.policies.supplement.amce", refuse)
    text = words(written(bp.Result(without_tables(plain()).tree, _fit=fitted_of(fitted()))))
    assert text.count("This page lacks") == 1
    assert "lacks the factors' effects. Rename it." in text


def test_the_reason_for_the_method_is_given():
    result = altered(plain())
    result.settings["method_reason"] = "Its check passed."
    assert "Its check passed." in words(report.page(result, {})).partition("Can you trust it?")[2]


def test_a_chart_places_what_is_known_on_one_scale():
    table = bp.amce(fitted().data).iloc[:2][["low", "estimate", "high"]]
    table[:] = [[np.nan, 0, np.nan], [-1, 1, 3]]
    first, second = sections.chart(list(table.index), [table], 0, 1)
    assert (first.marks, first.text, first.tick) == ([[None, 26, None]], "0.0", 26)
    assert (second.marks, second.text) == ([[2, 50, 98]], "1.0 (-1.0 to 3.0)")


def test_each_group_has_its_own_tables_and_the_lead_is_judged():
    text = words(written(grouped()))
    kept = sections_of(grouped().tree)
    red = bp.best_profiles(fitted(), 3, among={"voter": "Red"})
    np.testing.assert_allclose(kept["best"].tables["Red"]["estimate"], red["estimate"])
    bolder = bp.optimize(fitted(), bp.KL(0.025), among={"voter": "Red"}).summary()["estimate"]
    np.testing.assert_allclose(kept["strengths"].tables["Red"].loc[0.5][4:], bolder, atol=1e-6)
    assert "shows that targeting pays" in text
    assert f"lead {grouped().summary('overall').loc['lead', 'estimate']:.3f}" in text


def test_rivals_with_headers_in_another_case_have_their_shares_too():
    fit = fitted()
    rival = pd.DataFrame({name.upper(): labels[:1] for name, labels in fit.data.design.levels.items()})
    result = bp.optimize(fit, opponent=rival, progress=False)
    assert "Your best profile" in words(written(result))


def test_a_market_has_the_shares_and_profits_of_enumeration():
    result = market.solved()
    text = words(written(result))
    kept = {name: section.tables[""] for name, section in sections_of(result.tree).items()}
    shares = market.shares()
    policies = market.ruled()
    allowed = (policies.joint(policies.reference) > 0) & (market.COST <= 0.5)
    best = np.where(allowed, market.MARGINS * shares, -np.inf).argmax()
    assert kept["best"]["estimate"].iloc[0] == pytest.approx(market.MARGINS[best] * shares[best], abs=1e-3)
    assert kept["shares"]["estimate"].iloc[0] == pytest.approx(shares[best], abs=1e-3)
    alike = (market.X[:, 3:] == market.X[best, 3:]).all(axis=1)
    profits = (market.MARGINS * shares)[alike]
    np.testing.assert_allclose(kept["prices"].xs("profit")["estimate"], profits, atol=1e-3)
    cells, _ = policies.best(market.MARGINS * shares, 0.04, market.COST, 0.5)
    assert kept["policy_share"]["estimate"].item() == pytest.approx(policies.joint(cells) @ shares, abs=1e-3)
    for part in ("Rival B", "Margin", "Budget", "Forbidden", "Reference", "Read as numeric: price"):
        assert part in text


def test_a_price_that_is_forbidden_or_over_the_budget_is_left_out():
    profile = {"price": "$2", "zoom": "Yes", "body": "Metal"}
    forbidden = Goal.of({"forbid": [{"price": ["$1"], "zoom": ["Yes"]}]})
    assert _allowed_prices(fitted_of(market.fitted()), forbidden, profile, "price") == [2, 4]
    assert _allowed_prices(
        fitted_of(market.fitted()), Goal.of({"budget": bp.Budget({"price": 1}, 3)}), profile, "price"
    ) == [
        1,
        2,
    ]


def test_a_game_has_both_players_at_each_strength():
    text = words(written(primaries()))
    assert "This page lacks" not in text
    for player in ("Blue party", "Red party"):
        section = text.partition(f"Probability for {player}")[2]
        cautious, own, bolder = map(float, re.search(r"taxes: Cut (\S+) (\S+) (\S+)", section).groups())
        assert cautious < own < bolder
        assert own == pytest.approx(primaries().policy(player)["taxes"]["Cut"], abs=0.005)


@pytest.mark.parametrize("kind", ["responses", "convergence", "elections"])
def test_a_games_plots_are_narrow_enough_for_a_phone(kind):
    assert game().plot(kind).get_figwidth() < 4.5
