"""netCDF files: written atomically, read whole, and never unpickled."""

import json
import os
import uuid
from collections import Counter
from collections.abc import Iterable, Sequence
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from bayespolicy import __version__
from bayespolicy._errors import InputError, WarningRecord
from bayespolicy._files import write_bytes
from bayespolicy.inference.basis import Basis

FORMAT_VERSION = 4


def header(kind: str) -> dict[str, Any]:
    """The attributes that mark a tree as ours."""
    return {"library": "bayespolicy", "kind": kind, "format_version": FORMAT_VERSION, "versions": _versions()}


def own_basis(tree: xr.DataTree) -> Basis:
    """That of estimates which have been parted from their fit, and so go with no others."""
    sizes = tree["posterior"].sizes
    return Basis(uuid.uuid4().hex, tree.attrs["covariance"], (sizes["chain"], sizes["draw"]))


def as_json(value: Any) -> str:
    """Settings as text, since netCDF attributes hold no None, truth value or mapping."""
    return json.dumps(_plain(value), ensure_ascii=False)


def seed_attribute(seed: int) -> int | str:
    """A seed as netCDF can hold it: as its digits if it needs more than 64 bits. `int` reads either."""
    return seed if seed < 2**64 else str(seed)


def warning_attributes(records: Sequence[WarningRecord]) -> dict[str, str]:
    """Warnings as a tree's attributes."""
    codes = [record.code for record in records]
    return {"warnings": json.dumps(records), "warning_codes": json.dumps(codes)}


def warnings_of(tree: xr.DataTree) -> tuple[WarningRecord, ...]:
    """The inverse of `warning_attributes`."""
    return tuple(
        map(WarningRecord, json.loads(tree.attrs["warning_codes"]), json.loads(tree.attrs["warnings"]))
    )


def unique_names(names: Iterable[str]) -> list[str]:
    """Names with a number added to any that repeats."""
    seen: Counter[str] = Counter()
    unique = []
    for name in names:
        while seen[name]:
            seen[name] += 1
            name = f"{name} ({seen[name]})"
        seen[name] += 1
        unique.append(name)
    return unique


def write(tree: xr.DataTree, path: str | os.PathLike[str]) -> None:
    """Write a tree. Whatever goes wrong, an earlier file at that path stays whole."""
    # Built in memory, because HDF5 does not recover from a write that fails.
    write_bytes(tree.to_netcdf(engine="h5netcdf"), path)


def read(path: str | os.PathLike[str]) -> xr.DataTree:
    """Read one of our files into memory, and close it."""
    name = repr(str(path))
    file = Path(os.path.expanduser(path))
    if not file.is_file():
        raise InputError(f"There is no file {name}. Check the path.")
    try:
        with xr.open_datatree(file, engine="h5netcdf", decode_times=False, decode_timedelta=False) as opened:
            ours = opened.attrs.get("library") == "bayespolicy"
            tree = opened.load() if ours else None
    except (OSError, ValueError, KeyError, RuntimeError, TypeError) as error:
        raise InputError(
            f"{name} cannot be read as netCDF 4: it is truncated, damaged, or another kind of file. Use a "
            "file that `save` wrote, or a backup of it."
        ) from error
    version = None if tree is None else tree.attrs.get("format_version")
    if tree is None or not isinstance(version, int | np.integer):
        raise InputError(
            f"{name} is a netCDF file that bayespolicy did not write. Open it with xarray or ArviZ."
        )
    if version > FORMAT_VERSION:
        raise InputError(
            f"{name} has format version {version}, newer than this release's {FORMAT_VERSION}. Upgrade "
            "bayespolicy."
        )
    return tree


@cache
def _versions() -> str:
    libraries = {name: metadata.version(name) for name in ("jax", "numpyro", "numpy", "scipy", "xarray")}
    return json.dumps({"bayespolicy": __version__, **libraries})


def _plain(value: Any) -> Any:
    if hasattr(value, "items"):
        return {
            " & ".join(map(str, k)) if isinstance(k, tuple) else str(k): _plain(v) for k, v in value.items()
        }
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, str | int | float | None):
        return value
    return [_plain(item) for item in value] if isinstance(value, Iterable) else str(value)
