"""The commands that fit a model and solve for policies."""

import threading
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from importlib import import_module, resources
from typing import Any

import bayespolicy as bp
from bayespolicy._errors import InputError, listing, require_count, unknown
from bayespolicy.cli import build
from bayespolicy.cli.cache import compilation_cache
from bayespolicy.cli.console import Console
from bayespolicy.cli.output import Folder, as_csv, as_record
from bayespolicy.cli.study import Study
from bayespolicy.models.builtin import as_outcome_model
from bayespolicy.results.storage import warning_attributes
from bayespolicy.results.tables import summaries
from bayespolicy.results.text import as_text, market_text

_FILES = ("result.nc", "policy.csv", "value.csv", "debiased.csv", "policy.png", "report.html")
_GAME_FILES = ("nominee.csv", "nominee.png", "responses.png", "convergence.png", "elections.png")
_TUNING_FILES = ("tuning.csv", "tuning.png")
_OPTIONAL_FILES = (*_GAME_FILES, *_TUNING_FILES, "overall.csv", "best_profiles.csv", "best_profiles.png")
_MARKET_FILES = tuple(
    f"{name}.{end}" for name in ("shares", "price_curve", "willingness_to_pay") for end in ("csv", "png")
)


def solve(study: Study, console: Console) -> None:
    """`optimize` or `minimax`."""
    if study.command == "minimax" and study.get("game") is None:
        raise InputError(
            "`minimax` needs a study file (.toml) that describes the players in [game.first] and "
            "[game.second]. `bayespolicy demo --game --out demo` writes one to start from."
        )
    folder = _folder(study, [*_FILES, *_OPTIONAL_FILES], "opponent")
    with compilation_cache(study.get("cache", False)):
        program = build.load_program(study)
        _answer(study, console, folder, build.read_data(study, program), program, {})


def demo(study: Study, console: Console) -> None:
    """Either of them on the simulated study, which is written out too, with its study file."""
    folder = Folder.of(study, [*_FILES, *_GAME_FILES, *_TUNING_FILES, "candidates.csv", "study.toml"])
    flags = {name: value for name, value in study.settings.items() if name != "game"}
    with resources.as_file(resources.files("bayespolicy.cli") / "demo.toml") as path:
        example = replace(
            Study.of("minimax" if study.get("game") else "optimize", str(path), flags), others={}
        )
    data = bp.datasets.candidates()
    files = {"candidates.csv": as_csv(data.to_frame()), "study.toml": example.as_toml()}
    if folder and (there := folder.holding(files)):
        earlier = "candidates.csv" in there and (folder.path / "candidates.csv").read_bytes()
        if earlier != files["candidates.csv"]:  # so they are the user's, not an earlier demo's
            raise InputError(f"The demo would replace {listing(there)}. Give --out a new folder.")
    with compilation_cache(study.get("cache", False)):
        _answer(example, console, folder, data, None, files)


def model_effects(study: Study, console: Console, arguments: Mapping[str, Any]) -> dict[str, Any]:
    """`effects` of a fitted model: the tables of the estimators that `arguments` has by name."""
    if extra := [name for name in ("amie", "reliability") if study.get(name)]:
        raise InputError(f"--{extra[0]} is for effects from the data, not for a model's. Leave it out.")
    if study.get("weighted") is False:
        raise InputError("A model is fitted with its weights. Leave out --weights in place of --no-weighted.")
    with compilation_cache(study.get("cache", False)):
        program = build.load_program(study)
        data = build.read_data(study, program)
        model = build.builtin_model(study, data, console.warn) if program is None else program
        distribution = build.distribution_of(study, data)
        console.step(f"{data!r}\n")
        fit = _fit(study, console, data, model)
        shared = {**distribution, "progress": not console.quiet}
        return {name: getattr(bp, name)(fit, **own, **shared) for name, own in arguments.items()}


def shares(study: Study, console: Console) -> None:
    """The shares of some products and, given a price, willingness to pay and one product's price curve."""
    from bayespolicy.quantities.markets.shares import require_numeric

    price = study.get("price")
    needs = {"baseline": ["price"], "with_none": ["products"], "margin": ["products", "price"]}
    for name, others in (needs | {"product": needs["margin"]}).items():
        if name in study.settings and (missing := [key for key in others if key not in study.settings]):
            raise InputError(f"`{name}` has no use without --{missing[0]}. Give that too, or leave it out.")
    if price is None and "products" not in study.settings:
        raise InputError("Give the market with --products FILE, or ask for willingness to pay with --price.")
    folder = _folder(study, ["shares.txt", *_MARKET_FILES], "products")
    with compilation_cache(study.get("cache", False)):
        program = build.load_program(study)
        data = build.read_data(study, program)
        model = build.builtin_model(study, data, console.warn) if program is None else program
        market: dict[str, Any] = build.market_of(study, data) | {"progress": not console.quiet}
        products = build.products_of(study, "products", data) if "products" in study.settings else None
        product = None if study.get("product") is None else str(study.get("product"))
        if products is not None and product is not None and product not in products.index:
            raise unknown("product", product, products.index)
        if price is not None:
            require_numeric(data.design, price)
        console.step(f"{data!r}\n")
        fit = _fit(study, console, data, model)
        tables = {}
        if products is not None:
            tables["shares"] = bp.shares(fit, products, **_without(market, "margin"))
        if products is not None and price is not None:
            tables["price_curve"] = bp.price_curve(fit, products, price, product=product, **market)
        if price is not None:
            asked = _without(market, "margin", "with_none") | study.given(["baseline"])
            tables["willingness_to_pay"] = bp.willingness_to_pay(fit, price, **asked)
    text = "\n\n".join(map(market_text, tables.values()))
    console.show(f"\n{text}\n")
    if folder:
        folder.write({"shares.txt": as_record(text, console.about_numbers, study)} | _market_files(tables))
        _close(folder, console, _MARKET_FILES)


def _without(arguments: Mapping[str, Any], *names: str) -> dict[str, Any]:
    return {name: value for name, value in arguments.items() if name not in names}


def _market_files(tables: Mapping[str, Any]) -> dict[str, Any]:
    from bayespolicy.display.style import png

    plots = {f"{name}.png": png(bp.plot_market(table)) for name, table in tables.items()}
    return {f"{name}.csv": table for name, table in tables.items()} | plots


def _folder(study: Study, names: Sequence[str], products: str) -> Folder | None:
    """The folder for these files, none of which may replace the study's table or a file of products."""
    if study.get("out") is not None and isinstance(study.get(products), str):
        Folder(study.get("out"), names, study.get(products))
    return Folder.of(study, names)


def _close(folder: Folder, console: Console, optional: Sequence[str]) -> None:
    """Say what was written, and which of the files that a run may leave out are an earlier run's."""
    console.step(folder.receipt())
    if stale := folder.holding(name for name in optional if name not in folder.written):
        console.warn(f"{listing(stale)} in {folder.path} come from an earlier run, not from this one.")


def _fit(study: Study, console: Console, data: "bp.Conjoint", model: Any) -> "bp.Fit":
    console.step(f"Fitting {as_outcome_model(model).name} ...")
    return bp.fit(data, model, **study.given(build.FIT_OPTIONS), progress=not console.quiet)


def _answer(
    study: Study,
    console: Console,
    folder: Folder | None,
    data: "bp.Conjoint",
    program: Any,
    files: Mapping[str, Any],
) -> None:
    model = build.builtin_model(study, data, console.warn) if program is None else program
    question = build.question_of(study, data)
    require_count("best", study.get("best", 1))
    penalty = build.penalty_of(study, data, question)
    options = study.given(["delta", "integration"]) | {"solver": build.solver_of(study)}
    console.step(f"{data!r}\n")
    import_module("bayespolicy.inference.fitting")  # this and the next, before the thread starts importing
    analysis = getattr(bp, study.command)
    importing = threading.Thread(target=_import_ahead, daemon=True)
    if folder:
        importing.start()  # Python is idle while BLAS and XLA work
    tuning = None
    if study.get("strength") == "auto":
        tuning = _tune(study, console, data, model, penalty, question)
        penalty = tuning.penalty
    fitted = _fit(study, console, data, model)
    console.step("Solving for the estimate and for every draw ...")
    result = analysis(fitted, penalty=penalty, **question, **options, progress=not console.quiet)
    for warning in result.warnings:  # some are recorded without being raised
        console.warn(warning)
    console.show(f"\n{as_text(result, warnings=False)}\n")
    best = {}
    if "best" in study.settings:
        if folder:  # the search can be long, and may be interrupted
            _set_aside(_recorded(result, study, console), folder)
        asked = _without(question, "reference")
        best["best_profiles"] = bp.best_profiles(
            fitted, study.get("best"), **asked, progress=not console.quiet
        )
        console.show(f"{market_text(best['best_profiles'])}\n")
    if folder is None:
        console.step("Add --out DIR to keep the tables, the plots and the report.")
        return
    importing.join()
    _keep(_recorded(result, study, console), tuning, folder, progress=not console.quiet)
    folder.write({**files, **_market_files(best)})
    _close(folder, console, _OPTIONAL_FILES)


def _tune(
    study: Study, console: Console, data: "bp.Conjoint", model: Any, kind: Any, question: Mapping[str, Any]
) -> "bp.Tuning":
    together = ", on all groups together" if "by" in question else ""
    console.step(f"Choosing the strength by cross-validation{together} ...")
    tuning = bp.tune(
        data,
        model,
        kind,
        **_without(question, "by", "assign"),
        **study.given(["folds", "seed"]),
        fitting=study.given(name for name in build.FIT_OPTIONS if name != "seed"),
        progress=not console.quiet,
    )
    console.show(replace(tuning, warnings=()))  # they have been printed
    return tuning


def _recorded(result: "bp.Result", study: Study, console: Console) -> "bp.Result":
    """The result with what only the command knows: how to repeat it, and the warnings from reading."""
    warnings = list(dict.fromkeys([*console.about_numbers, *result.warnings]))
    result.tree.attrs |= {"study_file": study.as_toml(), **warning_attributes(warnings)}
    return bp.Result(result.tree, _fit=result._fit, _estimates=result._estimates)


def _set_aside(result: "bp.Result", folder: Folder) -> None:
    folder.add({"result.nc": result.tree.to_netcdf(engine="h5netcdf")})


def _keep(result: "bp.Result", tuning: "bp.Tuning | None", folder: Folder, progress: bool) -> None:
    from bayespolicy.display.report import page, pictures
    from bayespolicy.display.style import png

    result._supplement(None, progress)
    _set_aside(result, folder)  # first: it took the longest
    tables = {**summaries(result, 0.95), "debiased": result._debiased()}
    if result._is_targeted:
        tables["overall"] = result.summary("overall")
    folder.add({f"{name}.csv": table for name, table in tables.items()})
    drawn = pictures(result)
    if tuning is not None:
        folder.add({"tuning.csv": tuning.summary(), "tuning.png": png(tuning.plot())})
    folder.add({f"{kind}.png": file for kind, file in drawn.items()} | {"report.html": page(result, drawn)})


def _import_ahead() -> None:
    for name in ("scipy.stats", "bayespolicy.display.results", "bayespolicy.display.report", "h5netcdf"):
        with suppress(Exception):  # the import that needs it will say what is wrong
            import_module(name)
