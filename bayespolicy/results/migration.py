"""Bringing a file of an earlier format up to date. Nothing else in the package knows of those formats."""

import ast
import json
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayespolicy._records import RECORD, to_json
from bayespolicy.data.amounts import Budget, Margin
from bayespolicy.data.design import Design, design_from_json
from bayespolicy.data.outcomes import YesNo, kind_of
from bayespolicy.inference.own_posterior import WEIGHTS_NOT_IN_DRAWS
from bayespolicy.questions.game import Game, Player, Primary
from bayespolicy.questions.goal import Goal
from bayespolicy.results.storage import FORMAT_VERSION, as_json
from bayespolicy.results.tables import DEBIASED_COLUMNS, DEBIASED_ROWS
from bayespolicy.uncertainty.winners import DEBIASED_FIGURES

_WARNING = "Warning: "
_CODES = {WEIGHTS_NOT_IN_DRAWS: WEIGHTS_NOT_IN_DRAWS.code}  # of warnings on which a loaded fit acts
_EXAMPLE = re.compile(r""", such as task (['"]).*?\1(?: of respondent (['"]).*?\2)?(?=\.(?: |$))""")
_QUOTING = re.compile(
    r"Kept .*? rows?(?=, where )"
    r"|.*? read as categories, not numbers|.*?In .*?, merged|.*?The file is not UTF-8"
)
_LATER_SETTINGS = ("with_none", "margin", "budget", "forbid", "reference", "assign")
_LATER_FACTS = ("profiles", "offers_none", "ties", "partial")  # of a result's study
_MISSING = {
    "debiased": "There is no debiased value: an earlier release saved this result. Fit and solve again.",
    "overall": "An earlier release saved this result, without the overall value. Run `optimize` again.",
}


def up_to_date(tree: xr.DataTree) -> xr.DataTree:
    """The same tree, changed in place to the current format."""
    attrs = tree.attrs
    if attrs["format_version"] == FORMAT_VERSION:
        return tree
    codes = [_CODES.get(text, "unknown") for text in json.loads(attrs["warnings"])]
    attrs.setdefault("warning_codes", json.dumps(codes))
    study = json.loads(attrs["study"])
    marks = study.pop("note_warnings", None) or map(_mark, study["notes"])
    study["shared_notes"] = [
        _shared(note, *mark or ("", "")) for note, mark in zip(study["notes"], marks, strict=True)
    ]
    if attrs["kind"] == "fit":
        _update_fit(tree, study)
    else:
        _update_result(tree, study)
    attrs |= {"study": as_json(study), "format_version": FORMAT_VERSION}
    return tree


def _mark(note: str) -> tuple[str, str] | None:
    """The code and the example of a reader's warning, of which format 1 kept nothing but the text."""
    if not note.startswith(_WARNING):
        return None
    example = _EXAMPLE.search(note)
    return "dropped" if note.startswith(f"{_WARNING}Dropped ") else "unknown", example[0] if example else ""


def _shared(note: str, code: str, example: str) -> tuple[str, str]:
    """A note's code and its form for passing on. Those that may quote cells or ids keep only their start."""
    quoting = _QUOTING.match(note)
    return code, f"{quoting[0]} (the rest is left out)." if quoting else note.replace(example, "")


def _update_fit(tree: xr.DataTree, study: dict[str, Any]) -> None:
    alternatives = tree["study"].sizes["alternative"]
    study.setdefault("outcome_kind", kind_of(alternatives, tree["study"]["outcome"].to_numpy()).name)
    if (model := json.loads(tree.attrs["model"] or "{}")).get("settings", {}).get("interactions") == "lasso":
        model["settings"]["intervals"] = "conditional"
        tree.attrs["model"] = json.dumps(model)
    markov = "diverging" in json.loads(tree["sample_stats"].attrs["names"])
    labels = as_json({"dims": {}, "coords": {}})
    defaults = {"markov": int(markov), "labels": labels, "design_effect": "null", "method_reason": "null"}
    tree.attrs.update(defaults | tree.attrs)


def _update_result(tree: xr.DataTree, study: dict[str, Any]) -> None:
    attrs = tree.attrs
    is_share = attrs["value_scale"] == "probability"
    attrs.setdefault("link", "logit" if is_share else "identity")
    kind = kind_of(study["alternatives"])
    study.setdefault("outcome", (YesNo() if is_share and not kind.compares else kind).name)
    tasks = f"choices among {kind.alternatives} alternatives" if kind.compares else "ratings"
    study.setdefault("description", f"{study['tasks']:,} {tasks}")
    study |= {name: study.get(name) for name in _LATER_FACTS}
    settings = json.loads(attrs["settings"])
    if "game" not in settings:
        settings |= {name: settings.get(name) for name in _LATER_SETTINGS}
    settings["model"] = re.sub(r"^(\w+\('lasso'.*)\)$", r"\1, intervals='conditional')", settings["model"])
    attrs["settings"] = as_json(settings)
    attrs["built_in"] = settings["model"].partition("(")[0] if "(" in settings["model"] else ""
    attrs["question"] = _request(design_from_json(attrs["design"]), settings)
    if "supplement" in attrs:
        sections = json.loads(attrs["supplement"])
        for table in (table for section in sections.values() for table in section["tables"].values()):
            table["names"] = None
        _add_debiased(sections)
        attrs["supplement"] = as_json(sections)
    groups = {"group": tree["delta"]["group"].to_numpy()} if "group" in tree["delta"].dims else {}
    lacks = {"debiased": "debiased" not in tree.children, "overall": groups and "lead" not in tree["delta"]}
    if lacks["debiased"]:
        unknown = xr.DataArray(np.nan, groups | {"target": DEBIASED_ROWS}, [*groups, "target"])
        tree["debiased"] = xr.DataTree(xr.Dataset(dict.fromkeys(DEBIASED_COLUMNS, unknown)))
    attrs["missing"] = as_json({name: text for name, text in _MISSING.items() if lacks[name]})


def _add_debiased(sections: Mapping[str, Any]) -> None:
    """The report's tables get NaN for the debiased values that they lack."""
    for name, added in {"best": DEBIASED_FIGURES, "strengths": ["debiased", "se"]}.items():
        for table in sections.get(name, {}).get("tables", {}).values():
            at = table["columns"].index("estimate") if name == "best" else 0
            table["columns"][at:at] = added
            for row in table["data"]:
                row[at:at] = [np.nan] * len(added)


def _request(design: Design, settings: Mapping[str, Any]) -> str:
    """The question, from settings that were written for people to read.

    The options are written out by name, since a penalty or a solver may be of a class that is not defined.
    """
    aim = _game(design, settings["game"]) if "game" in settings else _goal(design, settings)
    options = {
        RECORD: "Options",
        "penalty": _call(settings["penalty"], "strength"),
        "solver": _call(settings["solver"], "steps"),
        "delta": settings["delta"],
        "integration": settings["integration"],
    }
    return json.dumps({RECORD: "Request", "aim": json.loads(to_json(aim)), "options": options})


def _goal(design: Design, settings: Mapping[str, Any]) -> Goal:
    opponent = settings["opponent"]
    if isinstance(opponent, list):
        opponent = pd.DataFrame(opponent, settings["opponent_names"])
    else:
        opponent = _distribution(design, opponent)
    rebuilt = {
        "opponent": opponent,
        "reference": _distribution(design, settings["reference"]),
        "margin": settings["margin"] and Margin(**settings["margin"]),
        "budget": settings["budget"] and Budget(**settings["budget"]),
    }
    return Goal.of({**settings, **rebuilt})


def _game(design: Design, game: Mapping[str, Any]) -> Game:
    def player(saved: dict[str, Any]) -> Player:
        if primary := saved["primary"]:
            primary = Primary(**primary | {"field": _distribution(design, primary["field"])})
        return Player(**saved | {"primary": primary})

    return Game(**{**game, "first": player(game["first"]), "second": player(game["second"])})


def _call(text: str, first: str) -> dict[str, Any]:
    """A saved record, from the call that makes it, which is parsed and never run."""
    name, _, arguments = re.sub(r"np\.\w+\(([^()]*)\)", r"\1", text).partition("(")
    try:
        call: Any = ast.parse(f"call({arguments}", mode="eval").body
        given = dict(zip([first], call.args, strict=False)) | {each.arg: each.value for each in call.keywords}
        settings = {name: ast.literal_eval(value) for name, value in given.items()}
    except (SyntaxError, ValueError, AttributeError):
        return {RECORD: text}  # no class has this name, so the result opens, and is not solved again
    return {RECORD: name.rpartition(".")[2], **json.loads(to_json(settings))}


def _distribution(design: Design, saved: Mapping[str, Any] | None) -> dict[Any, Any] | None:
    """The tuples that key a joint table had been joined by " & "."""
    tables: dict[Any, Any] = {}
    for key, table in (saved or {}).items():
        if key in design.factors:
            tables[key] = table
            continue
        factors = next(_splits(key, [design.factors] * len(design.factors)), (key,))
        labels = [design.levels.get(factor, ()) for factor in factors]
        if isinstance(table, dict):
            whole = {k: (s for s in _splits(k, labels) if len(s) == len(factors)) for k in table}
            tables[factors] = {next(whole[k], tuple(k.split(" & "))): p for k, p in table.items()}
        else:
            tables[factors] = tuple(table)
    return None if saved is None else tables


def _splits(text: str, options: Sequence[Sequence[str]]) -> Iterator[tuple[str, ...]]:
    """The ways to read a text as names joined by " & ", one from each of the first few lists."""
    for name in options[0] if options else ():
        if text == name:
            yield (name,)
        elif text.startswith(f"{name} & "):
            yield from ((name, *rest) for rest in _splits(text.removeprefix(f"{name} & "), options[1:]))
