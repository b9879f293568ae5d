"""Keeping each replication's checkpoint on disk, so that a study can resume."""

import json
import os
import re
from collections.abc import Iterable, Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import Any

from bayespolicy._errors import InputError, listing, warn
from bayespolicy._files import write_bytes
from bayespolicy.results.storage import as_json

Key = tuple[int, int]  # the sample size, and the replication's number
Checkpoint = dict[str, Any]  # its seed, error, warnings and rows

_FORMAT = 2  # the first release wrote none


class Store:
    """A folder with one JSON file for each replication. Without a path it keeps nothing."""

    def __init__(self, path: str | PathLike[str] | None, settings: Mapping[str, Any]) -> None:
        self.folder = None if path is None else Path(os.path.expanduser(path))
        if self.folder is None:
            return
        file = self.folder / "settings.json"
        wanted = json.loads(as_json(settings))
        if not file.is_file():
            if self.folder.exists() and (self.folder.is_file() or any(self.folder.glob("[!.]*"))):
                raise InputError(f"{str(path)!r} holds something else. Give `store` a new or empty folder.")
            self.folder.mkdir(parents=True, exist_ok=True)
            write_bytes(as_json({**settings, "format": _FORMAT}).encode(), file)
        found = _read(file, ())
        unchecked = "format" not in found and _adopt_fingerprint(found, wanted)
        changed = [name for name in wanted if _given(found.get(name)) != _given(wanted[name])]
        if changed:
            raise InputError(
                f"The replications in {str(path)!r} were made with other settings: {listing(changed)}. Use "
                "the same settings, or another folder."
            )
        if unchecked:
            warn(
                "store_program_unchecked",
                f"An earlier release made {str(path)!r}, so it cannot be checked that its replications were "
                "fitted with this same program. If the program has changed, use another folder.",
            )

    def read(self, keys: Iterable[Key]) -> dict[Key, Checkpoint]:
        """Those of the replications that it has."""
        files = {} if self.folder is None else {key: self.folder / _name(key) for key in keys}
        fields = ("seed", "error", "warnings", "rows")
        return {key: _read(file, fields) for key, file in files.items() if file.is_file()}

    def write(self, key: Key, checkpoint: Checkpoint) -> None:
        """Keep one replication, whole or not at all."""
        if self.folder is not None:
            write_bytes(json.dumps(checkpoint).encode(), self.folder / _name(key))


def _given(setting: Any) -> Any:
    """A table of arguments without those left at None, which an earlier release may not have had."""
    if not isinstance(setting, dict):
        return setting
    return {name: value for name, value in setting.items() if value is not None}


def _adopt_fingerprint(found: dict[str, Any], wanted: Mapping[str, Any]) -> bool:
    """Give the first release's settings today's fingerprint of a user's program, if both have one."""
    models = [settings.get("fitting", {}).get("model", "") for settings in (found, wanted)]
    if not all(re.fullmatch(r"'[0-9a-f]+'", model) for model in models):
        return False
    found["fitting"]["model"] = wanted["fitting"]["model"]
    return True


def _name(key: Key) -> str:
    return f"{key[0]}-{key[1]}.json"


def _read(file: Path, fields: Sequence[str]) -> dict[str, Any]:
    try:
        content = json.loads(file.read_bytes())
    except ValueError:
        content = None
    if not isinstance(content, dict) or not content.keys() >= set(fields):
        raise InputError(f"{str(file)!r} is damaged. Delete it, or use another folder.")
    return content
