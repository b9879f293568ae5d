"""The folder that a command writes to."""

import os
import shutil
import uuid
from collections.abc import Iterable, Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import pandas as pd

from bayespolicy._errors import InputError, listing
from bayespolicy._files import Content, locked, try_writing, write_bytes
from bayespolicy._text import inert
from bayespolicy.cli.console import Console
from bayespolicy.cli.process import WRITING
from bayespolicy.cli.study_file import path_of


class Folder:
    """A folder that is known to be writable before the work starts, and is made only once there is output."""

    def __init__(self, path: str, names: Iterable[str], *inputs: str) -> None:
        if not path:
            raise InputError("--out is empty. Name a folder.")
        self.path = path_of(path)
        self._names = list(names)  # all that the command may write
        self._added: list[str] = []
        self._unfinished = self.path / f"unfinished-{uuid.uuid4().hex[:6]}"
        try:
            whole = Path(os.path.abspath(self.path))
            nearest = next(p for p in (whole, *whole.parents) if p.is_symlink() or p.exists())
            if not nearest.is_dir():
                raise InputError(f"Cannot write to {path!r}: {str(nearest)!r} is not a folder. Change --out.")
            try_writing(nearest, whole.relative_to(nearest))
        except OSError as error:
            raise InputError(f"Cannot write to {path!r}: {error.strerror}. Change --out.") from None
        sources = [source for source in map(path_of, inputs) if source.exists()]
        for file in (self.path / name for name in self.holding(self._names)):
            if file.is_dir():
                raise InputError(f"Cannot write {str(file)!r}, which is a folder. Move it, or change --out.")
            if any(map(file.samefile, sources)):
                raise InputError(f"The output {str(file)!r} would replace the input. Change --out.")
            try:
                file.open("r+b").close()
            except PermissionError as error:
                raise PermissionError(locked(file)) from error

    def holding(self, names: Iterable[str]) -> list[str]:
        """Those of some files that are there already."""
        return [name for name in names if (self.path / name).exists()]

    def add(self, files: Mapping[str, Any]) -> None:
        """Set files aside for `write`, safe on disk in a subfolder. A table becomes CSV."""
        with WRITING:
            self._unfinished.mkdir(parents=True, exist_ok=True)
            for name, content in files.items():
                try:
                    write_bytes(_encoded(content), self._unfinished / name)
                except OSError as error:
                    safe = f" Finished, in {str(self._unfinished)!r}: {', '.join(self._added)}."
                    problem = f"Cannot write {name!r}: {error.strerror or error}."
                    raise OSError(problem + safe * bool(self._added)) from error
                self._added += [name] * (name not in self._added)

    def write(self) -> None:
        """Write the files that were set aside, all or none."""
        with WRITING, ExitStack() as undo:
            for name in self.holding(self._added):  # all go before any comes, so that two runs never mix
                if (self.path / name).is_dir():
                    raise IsADirectoryError(f"Cannot write {str(self.path / name)!r}, which is a folder.")
                shutil.copymode(self.path / name, self._unfinished / name)
                self._move(self.path / name, self._unfinished / f"earlier-{name}", undo)
            for name in self._added:
                self._move(self._unfinished / name, self.path / name, undo)
            undo.pop_all()
            shutil.rmtree(self._unfinished, ignore_errors=True)

    def _move(self, source: Path, destination: Path, undo: ExitStack) -> None:
        try:
            os.replace(source, destination)
        except PermissionError as error:
            raise PermissionError(
                f"{locked(self.path / source.name)} The earlier files are unchanged, and this run's are in "
                f"{str(self._unfinished)!r}."
            ) from error
        undo.callback(os.replace, destination, source)

    def announce(self, console: Console) -> None:
        """Say what was written, and which of the files that a run may leave out are an earlier run's."""
        console.step(f"Wrote to {self.path}: {', '.join(self._added)}")
        if stale := self.holding(name for name in self._names if name not in self._added):
            console.warn(f"{listing(stale)} in {self.path} come from an earlier run, not from this one.")


def as_csv(table: pd.DataFrame) -> bytes:
    """A table as CSV. An apostrophe keeps a spreadsheet from running a label as a formula."""
    flat = table.reset_index() if any(table.index.names) else table.copy()
    for name in flat.select_dtypes(exclude=["number", "bool"]):
        flat[name] = flat[name].astype(object).map(inert)
    text = flat.rename(columns=inert).to_csv(index=False, lineterminator="\n")
    return text.encode("utf-8" if text.isascii() else "utf-8-sig")  # Excel needs the mark to see UTF-8


def _encoded(content: Any) -> Content:
    if isinstance(content, pd.DataFrame):
        return as_csv(content)
    return content.encode() if isinstance(content, str) else content
