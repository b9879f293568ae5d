"""Reading a study file: TOML whose keys are the commands' settings."""

import os
import tomllib
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from bayespolicy._errors import InputError, unknown
from bayespolicy.cli.options import INPUTS, KEYS, NUMBER, TABLE
from bayespolicy.data import limits

_TYPE_NAMES = {
    str: "text in quotes",
    int: "a whole number",
    float: "a number",
    bool: "true or false",
    list: "a list",
    dict: "a table",
}
_PRIMARY = {"turnout": TABLE, "field": TABLE, "rivals": (int,), "rounds": (int,), "decisiveness": NUMBER}
_PLAYER = {"name": (str,), "allow": TABLE, "forbid": (list,), "primary": _PRIMARY}
_SCHEMA: dict[str, Any] = {name: option.types for name, option in KEYS.items()} | {
    "design": {
        "levels": TABLE,
        "probabilities": TABLE,
        "forbid": (list,),
        "numeric": (list, str, dict),
        "labelled_by": (str,),
    },
    "margin": {"amounts": TABLE, "base": NUMBER},
    "budget": {"amounts": TABLE, "at_most": NUMBER},
    "game": {"first": _PLAYER, "second": _PLAYER, "voters": (str,), "shares": TABLE, "turnout": TABLE},
}
_ARGUMENTS = ("game", "first", "second", "primary", "design", "margin", "budget")  # their keys are arguments
_DISTRIBUTIONS = ("opponent", "field", "probabilities", "distribution", "reference")


def path_of(text: str) -> Path:
    """A path as a shell takes it: ``~`` is a home folder where there is one, and otherwise part of a name."""
    if any(character < " " for character in text):  # TOML reads the \n of "data\new.csv" as a line break
        raise InputError(f"{text!r} is not a usable path. Write its backslashes as forward slashes.")
    path = Path(os.path.expanduser(text))
    return path.absolute() if str(path).startswith("~") else path  # so that it is not expanded again


def read_study_file(path: Path) -> dict[str, Any]:
    """Its settings, checked, with its paths made to start from the file's own folder."""
    name = repr(str(path))
    try:
        content = path.read_bytes()
        written = tomllib.loads(
            content.decode("utf-16" if content[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
        )
    except OSError as error:
        raise InputError(f"Cannot open the study file {name}: {error.strerror}. Check the path.") from None
    except UnicodeDecodeError:
        raise InputError(f"The study file {name} is not UTF-8 text. Save it as UTF-8.") from None
    except tomllib.TOMLDecodeError as error:
        raise InputError(
            f"The study file {name} is not valid TOML: {error}. Text, and names with spaces, need quotes. "
            "Write a Windows path with forward slashes."
        ) from None
    except RecursionError:
        raise InputError(f"The study file {name} nests its lists too deeply. Check its brackets.") from None
    limits.enforce(f"The nesting of {name}", _depth(written), limits.NESTING, "Check its brackets and dots.")
    _check(written, _SCHEMA, name)
    return with_paths(_undotted(written), lambda file: str(path.parent / path_of(file)))


def with_paths(settings: Mapping[str, Any], changed: Callable[[str], str]) -> dict[str, Any]:
    """Settings in which the name of each file or folder has been changed."""

    def each(value: Any) -> Any:
        if isinstance(value, list):
            return list(map(each, value))
        return changed(value) if isinstance(value, str) else value

    paths = {*INPUTS, "out"} - (set() if ":" in settings.get("model", "") else {"model"})
    return {name: each(value) if name in paths else value for name, value in settings.items()}


def _depth(written: dict[str, Any]) -> int:
    """How many tables and lists its innermost value lies in. It does not recurse."""
    depth = 0
    layer: list[Any] = [written]
    while layer:
        depth += 1
        inside = (value for each in layer for value in (each.values() if isinstance(each, dict) else each))
        layer = [value for value in inside if isinstance(value, dict | list)]
    return depth


def _check(table: Mapping[str, Any], schema: Mapping[str, Any], file: str, inside: str = "") -> None:
    for key, value in table.items():
        if key not in schema:
            if inside and key in KEYS:
                raise InputError(
                    f"In {file}, `{key}` is part of [{inside[:-1]}], which does not take it. Move it above "
                    "the first [table]."
                )
            raise unknown(f"key in {f'[{inside[:-1]}] of ' if inside else ''}{file}", key, schema)
        types = TABLE if isinstance(schema[key], dict) else schema[key]
        if type(value) not in types:
            wanted = " or ".join(_TYPE_NAMES[t] for t in types if t is not int or float not in types)
            raise InputError(f"In {file}, `{inside}{key}` must be {wanted}, not {value!r}.")
        if isinstance(schema[key], dict):
            _check(value, schema[key], file, f"{inside}{key}.")


def _undotted(written: dict[str, Any]) -> dict[str, Any]:
    """Put together names such as ``Party.affiliation``, which TOML reads as a table inside a table."""

    def joined(table: Mapping[str, Any], depth: int) -> dict[str, Any]:
        flat: dict[str, Any] = {}
        for key, value in table.items():
            inner = value.values() if isinstance(value, dict) else ()
            nested = any(depth == 1 or isinstance(item, dict | list | str) for item in inner)
            flat |= {f"{key}.{k}": v for k, v in joined(value, depth).items()} if nested else {key: value}
        return flat

    for key, value in written.items():
        if isinstance(value, dict) and key in _ARGUMENTS:
            _undotted(value)
        elif isinstance(value, dict):
            written[key] = joined(value, 2 if key in (*_DISTRIBUTIONS, "numeric", "amounts") else 1)
        elif isinstance(value, list):
            written[key] = [joined(row, 1) if isinstance(row, dict) else row for row in value]
    return written
