"""The market simulator: one page that works out shares in a browser, from a table of utilities."""

import base64
import itertools
from collections.abc import Mapping, Sequence
from dataclasses import replace
from importlib import resources
from os import PathLike
from typing import Any

import jinja2
import numpy as np
import pandas as pd

from bayespolicy._errors import InputError, require_prob, warn_all
from bayespolicy._files import require_html, write_bytes
from bayespolicy._progress import stage
from bayespolicy.data.amounts import Margin, level_amounts, require_amounts, unknown_levels
from bayespolicy.data.design import Design, space_of
from bayespolicy.data.labels import NOT_SHOWN, as_labels
from bayespolicy.data.products import (
    Products,
    ProductTable,
    WithNone,
    read_products,
    shown_range,
)
from bayespolicy.data.tasks import status_quo_covariates
from bayespolicy.inference.fit import Fit, fitted_of
from bayespolicy.inference.fitted import Fitted
from bayespolicy.quantities.markets.shares import Shares, product_margins, product_names, shares
from bayespolicy.quantities.markets.tabulation import Table, Tabulation
from bayespolicy.quantities.utilities import utilities
from bayespolicy.questions.layouts import layout_warnings
from bayespolicy.questions.people import People, Population, group_labels
from bayespolicy.readers.products import opened
from bayespolicy.uncertainty.departures import departures
from bayespolicy.uncertainty.engine import computing

_GROUPS = 12  # that are offered, unless `by` names them
_LARGEST = np.iinfo(np.int16).max
_ROUNDING = 1e-9  # of utility


def simulator(
    fit: Fit,
    products: ProductTable,
    path: str | PathLike[str],
    *,
    margin: Margin | None = None,
    among: Mapping[str, Any] | None = None,
    by: str | Sequence[str] | None = None,
    population: Population | None = None,
    respondents: str = "new",
    with_none: WithNone = None,
    prob: float = 0.95,
    progress: bool = True,
) -> None:
    """Write one HTML file in which anybody can edit, add and remove products, with no server or network.

    It shows shares, profit, their change from the base case with posterior intervals, and a price curve. It
    holds draws of utilities for a simulated population, and no respondent's id, answers or own utilities.

    Parameters
    ----------
    fit
        A logit of choices whose utility is main effects and pairs, as in `Logit`, `Hierarchical` and
        `Mixture`. Any other model is refused.
    products
        The base case, as in `shares`.
    path
        The file to write.
    margin
        What a product earns when it is chosen. Anybody who has the file can read it.
    by
        The groups to choose from, beside everybody. The default is those of the model's latent classes and
        of each covariate that it reads, while they are few.
    respondents
        Only ``"new"``, since the file is made to be passed on.
    among, population, with_none, prob, progress
        As in `shares`.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import pandas as pd
    >>> import bayespolicy as bp
    >>> fit = bp.fit(bp.datasets.candidates(), bp.models.Logit("none"), draws=200)
    >>> products = pd.DataFrame({name: labels[:2] for name, labels in fit.data.design.levels.items()})
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     bp.simulator(fit, products, pathlib.Path(folder, "market.html"))
    """
    require_html(path)
    people = People(among, by, None, population, respondents)
    offered = opened(products, fitted_of(fit).data.design)
    write_bytes(page(fit, offered, margin, people, with_none, prob, progress).encode(), path)


def page(
    fit: Fit,
    products: pd.DataFrame,
    margin: Margin | None,
    people: People,
    with_none: WithNone,
    prob: float,
    progress: bool,
) -> str:
    """The simulator's HTML."""
    require_prob(prob)
    require_amounts(margin)
    if people.respondents != "new":
        raise InputError(
            "The simulator is made to be passed on, so it holds no respondent's own utilities. Leave "
            "`respondents` out."
        )
    study = fitted_of(fit).data
    base = read_products(study.tasks, products)
    for factor in study.design.numeric:
        if base.hide(study.design, factor).any():
            raise InputError(
                f"The simulator takes a number for {factor!r}, and not {NOT_SHOWN!r}. Give each product "
                "one, or use `shares`."
            )
    if margin is not None:
        product_margins(study.design, margin, base)  # it refuses one that does not suit
    people = people.read(study)
    fitted = people.fit_for(fitted_of(fit))
    groups = _groups(fitted, people)
    with computing(fitted), stage("Tabulating utilities for the simulator", progress):
        markets = [Shares(fitted, group, base, with_none) for group in groups.values()]
        tabulation = Tabulation(markets[0])
        tables = [tabulation.tables(market, len(markets)) for market in markets]
    if departures(fitted, people, pooled=False):  # these refuse people whom the model misjudges
        asked: dict[str, Any] = {"among": people.among, "by": people.by, "population": people.population}
        shares(fit, products, **asked, with_none=with_none, progress=progress)
        utilities(fit, **asked, progress=progress)  # any level can be entered
    warn_all(layout_warnings(tabulation.seating.program, 2))
    none: list[list[tuple[int, int]]] = [[]] * markets[0].none  # the term that has no knot
    mains = tabulation.mains
    data = {
        "prob": float(prob),
        "base": None if margin is None else margin.base,
        "label": space_of(study.design).label,
        "factors": [_factor(fitted, tabulation, name, margin) for name in study.design.factors],
        "blocks": _blocks(study.design),
        "terms": [*([main] for main in mains), *none, *([mains[i], mains[j]] for i, j in tabulation.pairs)],
        "products": _products(study.design, base, products),
        "groups": [
            {"name": name, "estimate": _packed(estimate), "draws": _packed(draws), "coarser": coarser}
            for name, (estimate, draws, coarser) in zip(groups, tables, strict=True)
        ],
    }
    folder = resources.files("bayespolicy.display") / "templates"
    template = jinja2.Template((folder / "simulator.html").read_text("utf-8"), autoescape=True)
    about = {"model": fitted.program.model.name.partition("(")[0], "respondents": study.n_respondents}
    return template.render(data=data, script=(folder / "simulator.js").read_text("utf-8"), **about)


def _groups(fit: Fitted, people: People) -> dict[str, People]:
    """Everybody first, by the names that the page shows."""
    everybody = replace(people, by=None)
    among = "; ".join(f"{name}: {', '.join(as_labels(x))}" for name, x in (people.among or {}).items())
    groups = {among or "Everybody": everybody}
    if people.by is not None:
        return groups | {f"{', '.join(people.splitters)}: {x}": one for x, one in people.split(fit).items()}
    passed_over = [*people.named, *status_quo_covariates(fit.data.design)]
    for name in (*(site.name for site in fit.program.discrete), *fit.program.read_covariates):
        if name not in passed_over and 1 < len(group_labels(fit, name)) <= _GROUPS + 1 - len(groups):
            groups |= {f"{name}: {x}": one for x, one in replace(people, by=name).split(fit).items()}
    return groups


def _factor(fit: Fitted, tabulation: Tabulation, name: str, margin: Margin | None) -> dict[str, Any]:
    design = fit.data.design
    f = design.factor_index(name)
    applies = space_of(design).applies[:, f]
    described: dict[str, Any] = {"name": name, "levels": design.levels[name], "applies": applies.tolist()}
    if margin is not None and isinstance(margin.amounts.get(name), Mapping):
        amounts = level_amounts(margin, design).astype(object)
        amounts[unknown_levels(margin, design)] = None
        described["amounts"] = amounts[slice(*design.offsets[f : f + 2])].tolist()
    elif margin is not None:
        described["perUnit"] = margin.amounts.get(name, 0.0)
    if name not in design.numeric:
        return described
    knots, form = tabulation.knots[name]
    ranges = np.array([shown_range(fit.data.tasks, name, label) for label in range(len(applies))])
    shown = np.where(np.isnan(ranges), knots[[0, -1]], ranges).tolist()
    return described | {"values": design.numeric[name], "knots": knots.tolist(), "form": form, "shown": shown}


def _blocks(design: Design) -> list[dict[str, Any]]:
    """For each label, the combinations that a block allows, and whether the design shows each."""
    space = space_of(design)
    blocks = []
    for block in space.blocks:
        # As in `checked_products`, a number outside its label's range has a flag of its own.
        chances = space.assigned.cells if len(block.factors) > 1 else [space.cell_probabilities]
        keys = [",".join(map(str, cell)) for cell in block.cells]
        shown = [
            dict(
                itertools.compress(
                    zip(keys, (own[block.span] > 0).tolist(), strict=True), allowed[block.span]
                )
            )
            for own, allowed in zip(itertools.cycle(chances), space.allowed)
        ]
        blocks.append({"factors": list(map(int, block.factors)), "shown": shown})
    return blocks


def _products(design: Design, base: Products, table: pd.DataFrame) -> list[dict[str, Any]]:
    """Each has a level's number for a factor, or its value if it is numeric."""
    values = base.levels.astype(float)
    values[:, list(map(design.factor_index, design.numeric))] = base.exact
    numbered = table.index.equals(pd.RangeIndex(len(table)))
    names = [f"Product {name + 1}" if numbered else str(name) for name in product_names(table)]
    return [{"name": name, "values": own} for name, own in zip(names, values.tolist(), strict=True)]


def _packed(table: Table) -> dict[str, Any]:
    """A term has a number for each draw and agent, one for each draw, or none if it is 0."""
    draws, agents = table.weights.shape
    terms = [*np.moveaxis(table.own, -1, 0), *table.shared.T[..., None]]
    terms = [term[:, 0] if np.ptp(term, axis=1).max() < _ROUNDING else term for term in terms]
    weights = table.weights if np.ptp(table.weights, axis=0).any() else table.weights[0]
    coded = [_coded(term) if np.abs(term).max() > _ROUNDING else None for term in terms]
    return {"draws": draws, "agents": agents, "weights": _coded(weights), "terms": coded}


def _coded(values: np.ndarray) -> dict[str, Any]:
    """As 16-bit whole numbers and their unit."""
    unit = float(np.abs(values).max()) / _LARGEST
    return {"unit": unit, "bytes": base64.b64encode(np.rint(values / unit).astype("<i2").tobytes()).decode()}
