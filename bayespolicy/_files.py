"""Writing a file whole or not at all."""

import os
import shutil
import uuid
from contextlib import suppress
from pathlib import Path

from bayespolicy._errors import InputError

Content = bytes | memoryview


def write_bytes(content: Content, path: str | os.PathLike[str]) -> None:
    """Write a file beside its target, and move it into place once it is on disk."""
    target = Path(os.path.realpath(os.path.expanduser(path)))
    if target.is_dir() or not target.parent.is_dir():
        problem = "is a folder" if target.is_dir() else "is in a folder that does not exist"
        raise InputError(f"Cannot save: {str(path)!r} {problem}. Give a file name in an existing folder.")
    partial = _unused_name(target.parent)
    try:
        with partial.open("xb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        with suppress(FileNotFoundError):
            shutil.copymode(target, partial)
        try:
            os.replace(partial, target)
        except PermissionError as error:
            raise PermissionError(locked(target)) from error
    finally:
        with suppress(OSError):
            partial.unlink()


def require_html(path: str | os.PathLike[str]) -> None:
    """Refuse a name that promises another kind of file, and might be that of a saved fit or a table."""
    if Path(path).suffix.lower() not in ("", ".html", ".htm"):
        raise InputError(
            f"This writes a web page, so end {str(path)!r} with .html. For a PDF, print it from a browser."
        )


def locked(file: Path) -> str:
    """What to say of a file that the system will not let go."""
    return (
        f"Cannot replace {str(file)!r}: it is read-only, or open in another program such as Excel. Close it, "
        "or write elsewhere."
    )


def try_writing(folder: Path, inside: str | Path = "") -> None:
    """Raise OSError unless a folder takes new entries, and the system allows the path `inside` them.

    On Windows, `tempfile` would go on trying names.
    """
    probe = _unused_name(folder)
    probe.mkdir()
    try:
        (probe / inside).mkdir(parents=True, exist_ok=True)
    finally:
        shutil.rmtree(probe)


def _unused_name(folder: Path) -> Path:
    return folder / f".{uuid.uuid4().hex[:8]}.partial"
