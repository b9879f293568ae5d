"""The commands about a policy: `optimize`, `minimax`, `demo` and `report`."""

from collections.abc import Mapping
from dataclasses import replace
from importlib import resources
from pathlib import Path
from typing import Any

import bayespolicy as bp
from bayespolicy._errors import InputError, listing, require_count
from bayespolicy.cli.options import names_in
from bayespolicy.cli.output import Folder, as_csv
from bayespolicy.cli.questions import penalty_of, question_of, solver_of
from bayespolicy.cli.run import Run
from bayespolicy.cli.study import Study
from bayespolicy.cli.study_file import path_of
from bayespolicy.display.report import page, pictures
from bayespolicy.results.storage import read, warning_attributes
from bayespolicy.results.tables import after_debiased, summaries
from bayespolicy.results.text import as_text, tables_text

_FILES = ("result.nc", "report.html", "value.csv", "debiased.csv", "overall.csv")
_GAME_PLOTS = ("responses.png", "convergence.png", "elections.png")
_TABLES = ("policy", "nominee", "tuning", "best_profiles")  # each with a plot


def optimize(run: Run) -> None:
    """The best policy against a fixed opponent."""
    run.reserve([*_FILES, *_GAME_PLOTS], _TABLES)
    _answer(run)


def minimax(run: Run) -> None:
    """The equilibrium of a game."""
    if "game" not in run.study:
        raise InputError(
            "`minimax` needs a study file (.toml) that describes the players in [game.first] and "
            "[game.second]. `bayespolicy demo --game --out demo` writes one to start from."
        )
    optimize(run)


def demo(run: Run) -> None:
    """Either of them on the simulated study, which is written out too, with its study file."""
    run.reserve([*_FILES, *_GAME_PLOTS, "candidates.csv", "study.toml"], _TABLES)
    flags = dict(run.study.settings)
    command = "minimax" if flags.pop("game", False) else "optimize"
    with resources.as_file(resources.files("bayespolicy.cli") / "demo.toml") as path:
        run.study = Study.of(command, str(path), flags)
    run.data = bp.datasets.candidates()
    files = {"candidates.csv": as_csv(run.data.to_frame()), "study.toml": run.study.as_toml()}
    if run.folder and (there := run.folder.holding(files)):
        earlier = "candidates.csv" in there and (run.folder.path / "candidates.csv").read_bytes()
        if earlier != files["candidates.csv"]:  # so they are the user's, not an earlier demo's
            raise InputError(f"The demo would replace {listing(there)}. Give --out a new folder.")
    run.console.step(f"{run.data!r}\n")
    _answer(run)
    run.keep(files)


def report(run: Run) -> None:
    """The report of a saved result, by default beside it."""
    source = path_of(run.study.get("source"))
    source = source / "result.nc" if source.is_dir() else source
    out = run.study.get("out", str(source.parent))
    name = "report.html"
    if out.lower().endswith((".html", ".htm")):
        name = Path(out).name
        out = str(Path(out).parent)
    if (kind := read(source).attrs.get("kind")) in ("fit", "table"):
        raise InputError(f"{str(source)!r} holds a {kind}. Give a result of `optimize` or `minimax`.")
    result = bp.load(source)
    run.folder = Folder(out, [name], str(source))
    run.keep({name: page(result, pictures(result))})


def solved(run: Run) -> tuple["bp.Result", dict[str, Any]]:
    """Solve as `optimize` or `minimax` is asked to, and print the result. It comes with its question."""
    study = run.study
    question = question_of(study, run.data)
    penalty = penalty_of(study, run.data, question)
    options = study.given(["delta", "integration"]) | {"solver": solver_of(study)}
    if study.get("strength") == "auto":
        penalty = _tuned(run, penalty, question)
    fit = run.fit
    run.console.step("Solving for the estimate and for every draw ...")
    result = getattr(bp, study.command)(fit, penalty=penalty, **question, **options, progress=run.progress)
    for warning in result.warnings:  # some are recorded without being raised
        run.console.warn(warning)
    run.console.show(f"\n{as_text(result, warnings=False)}\n")
    return result, question


def _answer(run: Run) -> None:
    require_count("best", run.study.get("best", 1))
    result, question = solved(run)
    if "best" in run.study:
        _keep_result(run, result)  # the search can be long, and may be interrupted
        best = run.ask(bp.best_profiles, run.study.get("best"), **_without(question, "reference"))
        run.console.show(f"{tables_text(best)}\n")
        run.keep_tables({"best_profiles": best}, "plot_market")
    if run.folder is None:
        run.console.step("Add --out DIR to keep the tables, the plots and the report.")
        return
    result._supplement(None, run.progress)
    result = _keep_result(run, result)  # first: it took the longest
    tables = {**summaries(result, 0.95), "debiased": result._debiased()}
    for quantity in ["value", "overall"] if result._is_targeted else ["value"]:
        tables[quantity] = after_debiased(result, quantity)
    run.keep({f"{name}.csv": table for name, table in tables.items()})
    drawn = pictures(result)
    run.keep({f"{kind}.png": file for kind, file in drawn.items()} | {"report.html": page(result, drawn)})


def _tuned(run: Run, kind: Any, question: Mapping[str, Any]) -> Any:
    """The penalty that cross-validation chooses."""
    from bayespolicy.display.style import png

    together = ", on all groups together" if "by" in question else ""
    run.console.step(f"Choosing the strength by cross-validation{together} ...")
    settings = _without(question, "by", "assign") | run.study.given(["folds", "seed"])
    fitting = _without(run.study.given(names_in("fitting")), "seed", "fit")
    tuning = bp.tune(run.data, run.model, kind, **settings, fitting=fitting, progress=run.progress)
    run.console.show(replace(tuning, warnings=()))  # they have been printed
    if run.folder:
        run.keep({"tuning.csv": tuning.summary(), "tuning.png": png(tuning.plot())})
    return tuning.penalty


def _keep_result(run: Run, result: "bp.Result") -> "bp.Result":
    """Add what only the command knows: how to repeat it, and the warnings from reading."""
    warnings = list(dict.fromkeys([*run.console.about_numbers, *result.warnings]))
    result.tree.attrs |= {"study_file": run.study.as_toml(), **warning_attributes(warnings)}
    if run.folder:
        run.keep({"result.nc": result.tree.to_netcdf(engine="h5netcdf")})
    return bp.Result(result.tree)


def _without(arguments: Mapping[str, Any], *names: str) -> dict[str, Any]:
    return {name: value for name, value in arguments.items() if name not in names}
