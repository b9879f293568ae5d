"""The files of Stata and SPSS, whose columns may have value labels and declared missing values."""

import io
from collections.abc import Mapping
from typing import Any

import pandas as pd

from bayespolicy.readers.formats.encoding import encoding_of
from bayespolicy.readers.formats.opened import FileRequest, Opened
from bayespolicy.readers.formats.value_labels import labelled_table

_UNICODE_STATA = (b"<stata_dta><header><release>118", b"<stata_dta><header><release>119")


def read_stata(data: bytes, request: FileRequest) -> Opened:
    """A .dta file. Its missing values, from . to .z, are empty cells."""
    import pyreadstat

    is_unicode = data.startswith(_UNICODE_STATA)
    if is_unicode:
        request.refuse_encoding("A file of Stata 14 or later")
    frame, meta = pyreadstat.read_dta(
        io.BytesIO(data), encoding=None if is_unicode else "ISO-8859-1", dates_as_pandas_datetime=True
    )
    frame = frame.infer_objects()
    singles = [name for name in frame.select_dtypes(float) if meta.readstat_variable_types[name] == "float"]
    frame = frame.astype(dict.fromkeys(singles, "float32"))  # as a double, 0.1 would be 0.10000000149
    labels = meta.variable_value_labels
    return labelled_table(frame, labels) if is_unicode else _recoded(frame, labels, request)


def read_spss(data: bytes, request: FileRequest) -> Opened:
    """A .sav file. The values that it declares missing are empty cells."""
    import pyreadstat

    encoding = request.encoding and request.encoding.upper().replace("_", "-").removesuffix("-SIG")
    frame, meta = pyreadstat.read_sav(io.BytesIO(data), encoding=encoding, user_missing=False)
    return labelled_table(frame, meta.variable_value_labels)


def _recoded(frame: pd.DataFrame, labels: Mapping[str, Mapping[Any, str]], request: FileRequest) -> Opened:
    """An older Stata file, which states no encoding and so was read byte for byte, in its own."""
    cells = [cell for _, column in frame.select_dtypes(exclude="number").items() for cell in column.unique()]
    texts = [*frame.columns, *cells, *(text for own in labels.values() for text in own.values())]
    raw = [text for text in dict.fromkeys(texts) if isinstance(text, str) and not text.isascii()]
    encoding = encoding_of("\t".join(raw).encode("latin-1"), request.encoding, request.log)
    spelling = {text: text.encode("latin-1").decode(encoding) for text in raw}
    respelled = {name: {k: spelling.get(x, x) for k, x in own.items()} for name, own in labels.items()}
    opened = labelled_table(frame.replace(spelling), respelled)
    return opened._replace(frame=opened.frame.rename(columns=spelling))
