"""The commands."""

import threading
from contextlib import suppress
from dataclasses import replace
from importlib import import_module, resources
from pathlib import Path
from typing import Any

import bayespolicy as bp
from bayespolicy._errors import InputError, listing
from bayespolicy.cli import build
from bayespolicy.cli.console import Console
from bayespolicy.cli.output import Folder
from bayespolicy.cli.study import Study

_RESULT_FILES = ("result.nc", "policy.csv", "value.csv", "policy.png", "report.html")
_GAME_FILES = ("nominee.csv", "nominee.png", "responses.png", "convergence.png", "elections.png")
_TUNING_FILES = ("tuning.csv", "tuning.png")
_CHECKS = ("frequencies", "balance", "sides", "position", "carryover")
_FITTING = ("method", "draws", "chains", "warmup", "covariance", "robust", "seed")
_NO_OUT = "Add --out DIR to keep the tables, the plots and the report."


def run(study: Study, console: Console) -> None:
    """Carry out a command."""
    if study.others and study.command in ("optimize", "minimax"):
        console.warn(f"`{study.command}` does not use the study file's {listing(study.others)}.")
    elif study.others:
        console.step(f"`{study.command}` does not use the study file's {listing(study.others)}.")
    commands = {"demo": _demo, "check": _check, "effects": _effects, "report": _report}
    commands.get(study.command, _analyse)(study, console)


def _analyse(study: Study, console: Console, data: "bp.Conjoint | None" = None, **extras: Any) -> None:
    from bayespolicy.cli.cache import compilation_cache

    is_game = study.command == "minimax"
    penalty, solver = build.penalty_of(study), build.solver_of(study)
    question = study.given(["opponent", "allow", "among", "by"])
    question |= {"game": build.game_of(study.get("game"))} if is_game else {}
    names = [*_RESULT_FILES, *_GAME_FILES * is_game, *_TUNING_FILES * isinstance(penalty, type), *extras]
    folder = _folder(study, names, data is None)
    with compilation_cache(study.get("cache", True)):
        program = build.load_program(study)
        data = build.read_data(study, program) if data is None else data
        model = program or build.builtin_model(study, data)
        build.check_question(data, question)
        if unused := build.unused_covariates(study, model):
            console.warn(f"{model!r} does not use {listing(unused)}. Name one covariate in --groups.")
        console.step(f"{data!r}\n")
        fit, solve = bp.fit, bp.minimax if is_game else bp.optimize
        drawing = threading.Thread(target=_import_drawing, daemon=True)
        if folder:
            drawing.start()  # while XLA compiles, Python is free
        if isinstance(penalty, type):
            penalty = _tuned(study, console, data, model, penalty, question, extras if folder else {})
        console.step(f"Fitting {getattr(model, '__name__', None) or repr(model)} ...")
        fitted = fit(data, model, **study.given(_FITTING), progress=not console.quiet)
        console.step("Solving for the estimate and for every draw ...")
        options = study.given(["delta", "integration"]) | {"solver": solver, "progress": not console.quiet}
        result = solve(fitted, penalty=penalty, **question, **options)

    from bayespolicy.results.text import as_text

    console.show(f"\n{as_text(result, warnings=False)}\n")
    if folder:
        drawing.join()
        result.tree.attrs["study_file"] = study.as_toml()
        console.step(folder.write(_result_files(result) | extras))
    _close(console, folder)


def _tuned(
    study: Study, console: Console, data: Any, model: Any, kind: type, question: Any, files: dict[str, Any]
) -> Any:
    raise InputError("Give --strength a number.")


def _result_files(result: "bp.Result") -> dict[str, Any]:
    from bayespolicy.display.report import page, pictures

    drawn = pictures(result)
    tables = [name for name in ("policy", "value", "nominee") if name in result.tree["delta"]]
    return {
        "result.nc": result.tree.to_netcdf(engine="h5netcdf"),
        **{f"{name}.csv": result.summary(name) for name in tables},
        **{f"{kind}.png": picture for kind, picture in drawn.items()},
        "report.html": page(result, drawn),
    }


def _import_drawing() -> None:
    for name in ("bayespolicy.display.results", "bayespolicy.display.report", "h5netcdf", "h5py"):
        with suppress(Exception):  # the import that needs it will say what is wrong
            import_module(name)


def _demo(study: Study, console: Console) -> None:
    is_game = study.get("game", False)
    with resources.as_file(resources.files(__package__) / "demo.toml") as path:
        flags = {name: value for name, value in study.settings.items() if name != "game"}
        example = Study.of("minimax" if is_game else "optimize", str(path), flags)
    data = bp.datasets.candidates()
    files = {"candidates.csv": data.to_frame(), "study.toml": example.as_toml()}
    _analyse(replace(example, others={}), console, data, **files)


def _check(study: Study, console: Console) -> None:
    folder = _folder(study, ["check.txt", *(f"{name}.csv" for name in _CHECKS)])
    found = bp.check(build.read_data(study))
    console.show(found)
    if folder:
        tables = {f"{name}.csv": getattr(found, name) for name in _CHECKS}
        console.step(folder.write({"check.txt": f"{found}\n", **tables}))
    _close(console, True)


def _effects(study: Study, console: Console) -> None:
    from bayespolicy.results.text import effects_text

    names = ["amce", "marginal_means", *["amie"] * study.get("amie", False)]
    folder = _folder(study, [f"{name}.{ending}" for name in names for ending in ("csv", "png")])
    data = build.read_data(study)
    console.step(f"{data!r}\n")
    shared = study.given(["by", "versus", "weighted"])
    tables = {
        name: getattr(bp, name)(data, **shared, **study.given(["baseline"] * (name != "marginal_means")))
        for name in names
    }
    console.show(effects_text(tables))
    if folder:
        from bayespolicy.display.figures import png

        files = {f"{name}.csv": table for name, table in tables.items()}
        console.step(folder.write(files | {f"{n}.png": png(bp.plot_effects(t)) for n, t in tables.items()}))
    _close(console, True)


def _report(study: Study, console: Console) -> None:
    from bayespolicy.display.report import page, pictures

    source = Path(study.get("source")).expanduser()
    source = source / "result.nc" if source.is_dir() else source
    out, name = study.get("out", str(source.parent)), "report.html"
    if out.lower().endswith((".html", ".htm")):
        out, name = str(Path(out).parent), Path(out).name
    result = bp.load(source) if not _holds_fit(source) else None
    if result is None:
        raise InputError(
            f"{str(source)!r} holds a fit. A report needs the result of `optimize` or `minimax`."
        )
    folder = Folder(out, [name], str(source))
    console.step(folder.write({name: page(result, pictures(result))}))


def _holds_fit(path: Path) -> bool:
    from bayespolicy.results.storage import read

    return bool(read(path).attrs.get("kind") == "fit")


def _folder(study: Study, names: list[str], from_file: bool = True) -> Folder | None:
    out = study.get("out")
    return None if out is None else Folder(out, names, study.get("source") if from_file else None)


def _close(console: Console, saved: object) -> None:
    if not saved:
        console.step(_NO_OUT)
    if count := len(console.warned):
        console.step(f"Mind the {'warning' if count == 1 else f'{count} warnings'} above.")
