import re
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from wcwidth import width as display_width

import bayespolicy as bp
from bayespolicy.display import report
from bayespolicy.results.findings import findings
from tests.display.results import DRAWS, HOSTILE, altered, fitted, game, grouped, plain


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.links, self.text = set(), [], ""
        self.feed(html)

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        self.links += [value for name, value in attrs if name in ("src", "href")]

    def handle_data(self, data):
        self.text += f" {data}"


def figures(text):
    return " ".join(re.findall(r"-?\d+\.\d{3}\b", text))


@pytest.mark.parametrize("result", [plain, grouped, game])
@pytest.mark.parametrize("show", [repr, lambda result: Page(result._repr_html_()).text])
def test_representations_hold_the_summaries_the_covariance_and_the_warnings(result, show):
    text = show(altered(result(), ["Few draws."]))
    shown = ["estimate", "delta_low", "delta_high", "posterior_mean", "posterior_low", "posterior_high"]
    for table in (result().summary()[["reference", *shown]], result().summary("value")[shown]):
        assert " ".join(f"{x:z.3f}" for x in table.to_numpy().ravel()) in figures(text)
    assert ("posterior draws" if result is game else "cluster, leverage-corrected") in text
    assert "Few draws." in text


def test_wide_and_long_labels_keep_the_columns_straight():
    lines = repr(altered(plain(), labels={"Mayor": "市長", "Senator": "very long " * 9})).splitlines()
    table = [line for line in lines[: lines.index("  profession")] if " to 0." in line]
    assert len(set(map(display_width, table))) == 1


def test_what_failed_is_said_plainly():
    text = Page(report.page(altered(game(), converged=0.9996, equilibrium=False, boundary=["x"]), {})).text
    for finding in ("Solver: 99.9% of draws", "Equilibrium: NOT found", "Boundary"):
        assert f"Take care. {finding}" in text


@pytest.mark.parametrize(("code", "marked"), [("integration_error", True), ("other", False)])
def test_a_finding_knows_its_warning_by_the_code(code, marked):
    result = altered(plain(), ["The integration error is large."], code=code, integration_error=0.01)
    assert [found.needs_care for found in findings(result) if found.topic == "Integration"] == [marked]


def test_the_report_is_whole_and_keeps_labels_as_text(tmp_path):
    altered(plain(), ["<b>Odd</b>"], HOSTILE).report(tmp_path / "report.html")
    page = Page((tmp_path / "report.html").read_text("utf-8"))
    assert not page.tags & {"script", "link", "b"}
    assert {link[:1] for link in page.links} == {"#", "d"}
    assert sum(link.startswith("data:image/png") for link in page.links) == 1
    value = plain().summary("value").loc["recommended", "estimate"]
    for part in (*HOSTILE.values(), "<b>Odd</b>", f"{value:.3f}", "lies above the estimate", "Simulated"):
        assert part in page.text
    assert f"bayespolicy {bp.__version__}" in page.text


def debiased_as(result, estimate, se):
    tree = result.tree.copy(deep=True)
    for name, values in (("estimate", estimate), ("se", se), ("optimism", np.multiply(se, 0.5))):
        tree["debiased"][name].values[...] = values
    return bp.Result(tree)


def test_a_debiased_share_has_its_interval_on_the_logit_scale():
    table = debiased_as(plain(), [0.8, 0.3], [0.1, 0.1]).summary("debiased", prob=0.9)
    odds = 4 * np.exp(np.array([-1, 1]) * 1.644854 * 0.1 / 0.16)
    np.testing.assert_allclose(table[["low", "high"]], [odds / (1 + odds), [0.1355146, 0.4644854]], atol=1e-6)
    assert list(table.columns) == ["estimate", "se", "low", "high", "optimism"]
    beyond = debiased_as(plain(), [1.1, 0.6], [0.1, 0.1]).summary("debiased")
    assert beyond.loc["value", "high"] == pytest.approx(1.296, abs=1e-4)


@pytest.mark.parametrize("result", [plain, grouped])
@pytest.mark.parametrize("show", [repr, bp.Result._repr_html_, lambda result: report.page(result, {})])
def test_the_debiased_value_leads(result, show):
    text = show(result())
    text = text[text.index("Optimal") :] if show is repr else Page(text[text.index('class="answer"') :]).text
    table = result().summary("debiased")[["estimate", "low", "high"]]
    assert figures(text).startswith(" ".join(f"{x:z.3f}" for x in table.to_numpy().ravel()))
    assert "which the debiased value allows for" in text


def test_a_withheld_value_points_to_cross_fitting():
    nothing = repr(debiased_as(plain(), np.nan, np.nan)).split("Study")[0]
    assert ("`cross_fit`" in nothing, figures(nothing)) == (True, "")
    one = repr(debiased_as(grouped(), [[np.nan], [0.6], [0.7]], [[np.nan], [0.1], [0.1]]))
    assert "Blue: no value can be given" in one
    assert "Red: 0.700 (95%" in one
    assert "`" not in Page(debiased_as(plain(), np.nan, np.nan)._repr_html_()).text.partition("Study")[0]


def test_a_rise_that_may_be_chance_is_marked():
    assert "may be chance" not in report.page(plain(), {})
    tree = plain().tree.copy(deep=True)
    tree["posterior"]["policy"][:, : DRAWS // 4] = 0  # so that no interval lies above its reference
    assert report.page(bp.Result(tree), {}).count("may be chance") == 5


def test_a_result_of_the_first_release_has_no_debiased_value():
    with pytest.warns(bp.AnalysisWarning, match="earlier release"):
        table = game().summary("debiased")
    assert (list(table.index), bool(table.isna().all(axis=None))) == (["value", "gain"], True)
    assert "There is no value here" in repr(game())


def test_the_report_states_the_priors_and_the_reference_value():
    text = " ".join(Page(report.page(plain(), {})).text.split())
    priors = str(fitted().model).splitlines()[1:]
    assert "main effects ~" in priors[0]
    for part in (*priors, "on the logit scale", "reference it is 0.500.", "No task was dropped"):
        assert part.strip() in text


@pytest.mark.slow
@pytest.mark.arviz
def test_the_readers_warnings_reach_the_report_through_a_saved_fit_and_result(tmp_path):
    frame = bp.datasets.candidates().to_frame().astype(str).replace({"Man": "Мужчина"})
    pd.concat([frame, frame[:1].assign(task="9")]).to_csv(tmp_path / "a.csv", index=False, encoding="cp1251")
    ids = {"outcome": "chosen", "respondent": "respondent", "task": "task", "profile": "profile"}
    with pytest.warns(bp.AnalysisWarning) as caught:
        data = bp.read(tmp_path / "a.csv", **ids, covariates=["voter", "age"])
    bp.fit(data, bp.models.Logit(groups="voter"), draws=DRAWS).save(tmp_path / "fit.nc")
    bp.optimize(bp.load(tmp_path / "fit.nc")).save(tmp_path / "result.nc")
    bp.load(tmp_path / "result.nc").report(tmp_path / "report.html")
    text = " ".join(Page((tmp_path / "report.html").read_text("utf-8")).text.split())
    assert "This result has 2 warnings" in text[: text.index("What should you do?")]
    trust = text[text.index("Can you trust it?") :]
    assert [str(warning.message)[:14] for warning in caught] == ["The file is no", "Dropped 1 task"]
    assert "of respondent '1'" in str(caught[1].message)
    assert "which gives 'Мужчина'" in str(caught[0].message)
    for warning in caught:
        public = str(warning.message).replace(", which gives 'Мужчина'", "").split(", such as task")[0]
        said = f"Warning. {public}"
        assert trust.replace(" ", "").count(said.replace(" ", "").replace("`", "")) == 1
    assert b"of respondent '" not in (tmp_path / "result.nc").read_bytes() + text.encode()
    assert "No task was dropped" not in text


@given(st.text("<>&\"'/ab \x1b{%", min_size=1, max_size=12))
def test_no_label_becomes_markup_or_a_control_code(label):
    result = altered(plain(), labels={"Mayor": f"x{label}x"})
    assert Page(result._repr_html_()).tags == Page(plain()._repr_html_()).tags
    assert "\x1b" not in repr(result)


@pytest.mark.arviz
@pytest.mark.parametrize("group", ["posterior", "delta", "constant_data", "sample_stats", "elections"])
def test_a_file_that_lacks_a_part_is_refused(group, tmp_path):
    game().tree.drop_nodes(group).to_netcdf(tmp_path / "cut.nc", engine="h5netcdf")
    with pytest.raises(bp.InputError, match="damaged"):
        bp.load(tmp_path / "cut.nc")
