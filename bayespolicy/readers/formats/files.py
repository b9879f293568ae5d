"""Open a file of any supported kind as a DataFrame. Its extension says which kind it is."""

import bz2
import gzip
import io
import lzma
import os
import re
import warnings
import zipfile
from pathlib import Path
from typing import Any

from bayespolicy._errors import InputError, listing
from bayespolicy.readers.formats.excel import read_xls, read_xlsx
from bayespolicy.readers.formats.labelled import read_spss, read_stata
from bayespolicy.readers.formats.opened import FileRequest, Opened, enforce_size, optional_package
from bayespolicy.readers.formats.r_data import read_r
from bayespolicy.readers.formats.text import read_text


def _read_parquet(data: bytes, request: FileRequest) -> Opened:
    request.refuse_encoding("A Parquet file")
    file = optional_package("pyarrow.parquet").ParquetFile(io.BytesIO(data))
    meta = file.metadata
    stored = sum(meta.row_group(i).total_byte_size for i in range(meta.num_row_groups))
    enforce_size(max(stored, meta.num_rows * meta.num_columns))
    return Opened(file.read().to_pandas(integer_object_nulls=True))  # as floats, long ids would merge


_READERS = {
    ".dta": read_stata,
    ".xls": read_xls,
    **dict.fromkeys([".xlsx", ".xlsm"], read_xlsx),
    **dict.fromkeys([".sav", ".zsav"], read_spss),
    **dict.fromkeys([".parquet", ".pq"], _read_parquet),
    **dict.fromkeys([".rds", ".rda", ".rdata"], read_r),
}
# By their first bytes, since R compresses its files without a change of name.
_STREAMS: dict[bytes, Any] = {b"\x1f\x8b\x08": gzip.open, b"BZh": bz2.open, b"\xfd7z": lzma.open}


def open_file(path: Path, request: FileRequest) -> Opened:
    """Read the table that has the wanted columns."""
    if not os.path.isfile(path):
        what = "is a folder" if os.path.isdir(path) else "does not exist"
        raise InputError(f"{str(path)[:300]!r} {what}. Give the path of a data file on this machine.")
    try:
        with warnings.catch_warnings(action="ignore"):
            data, suffix = _unpacked(path)
            return _READERS.get(suffix, read_text)(data, request)
    except InputError:
        raise
    except PermissionError as error:
        raise InputError(
            f"Cannot open {str(path)!r}: {error.strerror}. If it is open in another program such as Excel, "
            "close it. Otherwise check that you may read it."
        ) from error
    except Exception as error:  # other packages' readers fail on a damaged file in too many ways to list
        raise InputError(
            f"The file {path.name!r} could not be read ({type(error).__name__}: {str(error)[:200]}). Check "
            "that it is whole and is what its extension says, or save it again as CSV."
        ) from error


def _unpacked(path: Path) -> tuple[bytes, str]:
    """The table's bytes and extension. It is measured first, so that a small file cannot fill the memory."""
    name = path.name
    with path.open("rb") as file:
        stream = _STREAMS.get(file.peek()[:3], lambda plain: plain)(file)
        if path.suffix.lower() == ".zip":
            archive = zipfile.ZipFile(file)
            members = [x for x in archive.namelist() if x[-1] != "/" and not Path(x).name.startswith(".")]
            if len(members) != 1:
                raise InputError(
                    f"{name!r} holds {listing(members, 6)}, not one table. Unpack the one to read."
                )
            (name,) = members
            stream = archive.open(name)
        enforce_size(stream.seek(0, io.SEEK_END))
        stream.seek(0)
        return stream.read(), Path(re.sub(r"\.(gz|bz2|xz)$", "", name.lower())).suffix
