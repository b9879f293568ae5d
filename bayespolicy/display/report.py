"""Results as HTML: the report, and the shorter form that notebooks show."""

import base64
import json
import re
import tomllib
from collections.abc import Mapping, Sequence
from functools import cache, partial
from typing import Any

import jinja2

from bayespolicy._errors import WarningRecord
from bayespolicy._text import paragraphs
from bayespolicy.data.design import space_of
from bayespolicy.data.log import notes_from_json, warnings_in
from bayespolicy.display import sections
from bayespolicy.inference.methods import METHODS
from bayespolicy.results import wording
from bayespolicy.results.findings import findings
from bayespolicy.results.formatting import number, summary_tables, value_places
from bayespolicy.results.supplement import sections_of
from bayespolicy.results.tables import ResultTables

_NAME = re.compile(r"`([a-z_]+=?)`")  # of a function or an argument, in a message
_PIXELS = 0.75  # of the page, for each of a picture's
_COVARIANCES = {
    "model": "the model's own, which takes every task as independent",
    "cluster": "clustered by respondent, which allows for one person's answers being alike",
    "cluster, leverage-corrected": "clustered by respondent, which allows for one person's answers being "
    "alike, and widened to make up for the number of coefficients",
    "posterior draws": "that of the posterior draws' predictions",
    "posterior draws, rescaled to cluster": "that of the posterior draws' predictions, rescaled to allow for "
    "one person's answers being alike",
}
_MODELS = {
    "Logit": "a conditional logit, in which a profile's appeal is the sum of its levels' effects and of any "
    "interactions between them",
    "Linear": "a linear regression on the levels, and on any interactions between pairs of them",
    "Hierarchical": "a hierarchical Bayes model, in which each respondent has effects of their own",
    "Mixture": "a latent class model, in which respondents fall into clusters with different effects",
    "Transformer": "a neural network over a profile's levels, added to a regression on them",
}
_METHODS = {
    **{name: method.description for name, method in METHODS.items()},
    "prior": "drawing from its prior alone, without the answers",
    "from_draws": "the analyst, who supplied its posterior draws",
}


def pictures(result: ResultTables) -> dict[str, bytes]:
    """Each plot that a result has, as a PNG file."""
    from bayespolicy.display.results import plot_names, plot_result
    from bayespolicy.display.style import png

    return {name: png(plot_result(result, name, None)) for name in plot_names(result)}


def page(result: ResultTables, drawn: Mapping[str, bytes]) -> str:
    """The report, with its pictures inside it."""
    attrs = result.tree.attrs
    design = result.design
    study = result._study
    shares = iter(space_of(design).marginals)
    images = {
        name: {"data": base64.b64encode(file).decode(), "width": int(_PIXELS * int.from_bytes(file[16:20]))}
        for name, file in drawn.items()
    }
    settings = {**result.settings, "covariance": attrs["covariance"], "seed": attrs["seed"]}
    priors = settings.pop("priors", None)
    reason = settings.pop("method_reason", None)
    study_file = attrs.get("study_file")
    return _render(
        "report.html",
        result,
        images=images,
        priors=priors,
        is_logit=result._is_logit,
        kind=result._kind,
        dropped=any(warning.code.startswith("dropped") for warning in _reading_warnings(result)),
        source=study_file and tomllib.loads(study_file).get("source"),
        unchanged=_reference_value(result) if result._split is None else None,
        kept=sections_of(result.tree),
        show=sections,
        debiased_first=wording.debiased_first,
        reason=reason,
        covariance=_COVARIANCES.get(attrs["covariance"], attrs["covariance"]),
        model=_MODELS.get(attrs["built_in"], "a NumPyro program of the analyst's own"),
        method=_METHODS.get(settings["method"], settings["method"]),
        study=study,
        design=design,
        levels={
            factor: [(label, next(shares)) for label in labels] for factor, labels in design.levels.items()
        },
        regrouped=result._cell_design != design,
        tied=[
            [design.factors[f] for f in block.factors]
            for block in space_of(design).blocks
            if len(block.factors) > 1
        ],
        settings={
            name: value if isinstance(value, str) else json.dumps(value, ensure_ascii=False, default=int)
            for name, value in settings.items()
            if value is not None
        },
        study_file=study_file,
        versions=json.loads(attrs["versions"]),
    )


def fragment(result: ResultTables) -> str:
    """The tables, diagnostics and warnings, to go inside another page."""
    return _render("notebook.html", result)


def _render(template: str, result: ResultTables, **more: Any) -> str:
    return (
        _environment()
        .get_template(template)
        .render(
            result=result,
            title=wording.title(result),
            split=result._split,
            headline=wording.headline(result),
            facts=wording.facts(result),
            warnings=list(dict.fromkeys([*_reading_warnings(result), *result.warnings])),
            value_name=wording.value_name(result),
            meanings=wording.value_meanings(result),
            tables_of=partial(summary_tables, result),
            findings=findings(result),
            **more,
        )
    )


def _reading_warnings(result: ResultTables) -> Sequence[WarningRecord]:
    return warnings_in(notes_from_json(result._study))


def _reference_value(result: ResultTables) -> str:
    """The value without optimising, to as many places as the table of values has."""
    table = result.summary("value")
    estimate = table["estimate"]
    return number(estimate["optimum"] - estimate["gain"], value_places(result, table["posterior_sd"]))


@cache
def _environment() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("bayespolicy.display"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["lines"] = paragraphs
    environment.filters["around_names"] = _NAME.split
    return environment
