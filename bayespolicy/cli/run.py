"""A command under way."""

from collections.abc import Callable, Iterable, Mapping
from functools import cached_property
from importlib import import_module
from typing import Any

import pandas as pd

import bayespolicy as bp
from bayespolicy._errors import listing
from bayespolicy.cli.cache import compilation_cache
from bayespolicy.cli.console import Console
from bayespolicy.cli.models import builtin_model, program_of
from bayespolicy.cli.options import COMMANDS
from bayespolicy.cli.output import Folder
from bayespolicy.cli.reading import read_data
from bayespolicy.cli.study import Study


class Run:
    """What a command reads, fits and writes. The study and the fit are made when they are first needed.

    So a command first reserves its files, then checks its question against `data`, and only then asks it.
    """

    def __init__(self, study: Study, console: Console) -> None:
        self.study = study
        self.console = console
        self.progress = not console.quiet
        self.folder: Folder | None = None

    def reserve(self, files: Iterable[str] = (), tables: Iterable[str] = ()) -> None:
        """If there is to be a folder, check that it can take some files, and each table's CSV and plot."""
        if "out" in self.study:
            names = [*files, *(f"{name}.{end}" for name in tables for end in ("csv", "png"))]
            self.folder = Folder(self.study.get("out"), names, *self.study.inputs)

    @cached_property
    def program(self) -> Any:
        """The user's own, or None."""
        return program_of(self.study)

    @cached_property
    def data(self) -> "bp.Conjoint":
        """The study, which is shown as it was read."""
        data = read_data(self.study, self.program)
        self.console.step(f"{data!r}\n")
        return data

    @cached_property
    def model(self) -> Any:
        """The user's own program, or a built-in model."""
        return self.program or builtin_model(self.study, self.data, self.console.warn)

    @cached_property
    def fit(self) -> "bp.Fit":
        """The model's fit."""
        from bayespolicy.cli.fitting import fitted_model

        return fitted_model(self.study, self.console, self.data, self.model)

    def ask(self, question: Callable[..., Any], /, *arguments: Any, **settings: Any) -> Any:
        """Put a question to the fit."""
        return question(self.fit, *arguments, **settings, progress=self.progress)

    def keep(self, files: Mapping[str, Any]) -> None:
        """Set files aside for the folder, if there is one."""
        if self.folder:
            self.folder.add(files)

    def keep_tables(self, tables: Mapping[str, pd.DataFrame], plot: str) -> None:
        """The same for tables, each with the picture that the public function named `plot` makes of it."""
        if self.folder:
            from bayespolicy.display.style import png

            self.keep({f"{name}.csv": table for name, table in tables.items()})
            self.keep({f"{name}.png": png(getattr(bp, plot)(table)) for name, table in tables.items()})

    def answer(self, text: str) -> None:
        """Print an answer, and keep it with its warnings and the settings that repeat it."""
        self.console.show(f"\n{text}\n")
        warnings = [f"Warning: {warning}" for warning in self.console.about_numbers]
        settings = f"Settings, as a study file:\n\n{self.study.as_toml()}"
        self.keep({f"{self.study.command}.txt": "\n\n".join([text, *warnings, settings])})


def carry_out(study: Study, console: Console) -> None:
    """Run a command, and write the files that it kept."""
    if study.others:
        # Leaving out a part of the question could mislead; leaving out the model, in a check, could not.
        say = console.step if study.command in ("check", "effects") else console.warn
        say(f"`{study.command}` does not use the study file's {listing(study.others)}.")
    run = Run(study, console)
    module = import_module(f"bayespolicy.cli.{COMMANDS[study.command].module}")  # the others are slow to load
    with compilation_cache(study.get("cache", False)):
        getattr(module, study.command)(run)
    if run.folder:
        run.folder.write()
        run.folder.announce(console)
    if count := len(console.warned):
        console.step(f"Mind the {'warning' if count == 1 else f'{count} warnings'} above.")
