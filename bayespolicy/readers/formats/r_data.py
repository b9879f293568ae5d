"""R's data frames, with the labelled columns of the package haven and the long integers of bit64."""

from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayespolicy._errors import InputError
from bayespolicy.readers.formats.encoding import encoding_of
from bayespolicy.readers.formats.opened import FileRequest, Opened, best_table
from bayespolicy.readers.formats.value_labels import labelled_table

_DATA_TYPES = {"LIST", "VEC", "STR", "CHAR", "LGL", "INT", "REAL", "SYM", "REF"}
_NO_ENCODING = ("ANSI_X3.4-1968", "US-ASCII", "unknown")  # what R states where its locale has none


class _Labelled(NamedTuple):
    values: Any
    labels: Mapping[Any, str]


def read_r(data: bytes, request: FileRequest) -> Opened:
    """A .rds or .RData file."""
    import rdata

    parsed = rdata.parser.parse_data(data)
    marks = 0 if request.encoding else rdata.parser.CharFlags.UTF8 | rdata.parser.CharFlags.LATIN1
    strings = _prepared_strings(parsed.object, rdata.parser.RObjectType)
    unmarked = dict.fromkeys(x.value for x in strings if x.value and not x.info.gp & int(marks))
    stated = None if parsed.extra.encoding in _NO_ENCODING else parsed.extra.encoding
    constructors: dict[Any, Any] = {
        "data.frame": partial(_data_frame, request),
        "factor": _factor,
        "integer64": _integer64,
        **dict.fromkeys(["haven_labelled", "haven_labelled_spss", "labelled", "labelled_spss"], _labelled),
    }
    found = rdata.conversion.convert(
        parsed,
        constructors,
        default_encoding=encoding_of(b"\t".join(unmarked), request.encoding or stated, request.log),
        force_default_encoding=request.encoding is not None,
    )
    objects = found if isinstance(found, dict) else {"": found}
    tables = {str(name): table for name, table in objects.items() if isinstance(table, Opened)}
    scores = {name: request.matches(table.frame.columns) for name, table in tables.items()}
    return tables[best_table(scores, "data frame", request.log)]


def _prepared_strings(root: Any, types: Any) -> Iterator[Any]:
    """The strings of a parsed file. On the way, mend what rdata would refuse or lose."""
    waiting = [root]
    while waiting:
        node = waiting.pop()
        if node.info.type == types.CHAR:
            yield node
        elif node.info.type in (types.LIST, types.VEC, types.STR):
            tag = node.tag and (node.tag.referenced_object or node.tag)
            if tag and tag.value.value == b"labels" and node.value[0].info.type == types.STR:
                node.value[0].info.type = types.VEC  # a list keeps its names, and a vector of text does not
            waiting += node.value
        elif node.info.type.name not in _DATA_TYPES:  # a function, say, in a saved workspace
            node.info.type = types.NILVALUE
            node.attributes = None
        waiting += filter(None, [node.attributes])


def _data_frame(request: FileRequest, columns: Any, attributes: Mapping[str, Any]) -> Opened:
    """The columns that have one value in each row, as a matrix from `scale` has."""
    kept = {}
    labels = {}
    for name, column in (columns if isinstance(columns, Mapping) else {}).items():
        if isinstance(column, _Labelled):
            column, labels[name] = column
        if hasattr(column, "shape") and column.size == len(column):
            kept[name] = pd.Series(column.values.ravel() if hasattr(column, "dims") else column.ravel())
        elif request.matches([name]):
            raise InputError(f"Column {str(name)!r} holds a list or a matrix. Give each value a column in R.")
    return labelled_table(pd.DataFrame(kept), labels)


def _factor(codes: Any, attributes: Mapping[str, Any]) -> pd.Categorical:
    """Its level NA, from `addNA`, is an empty cell like any other NA."""
    index, levels = pd.factorize(np.array([None, *attributes["levels"]], dtype=object))
    return pd.Categorical.from_codes(index[np.ma.filled(codes, 0)], levels)


def _integer64(bits: Any, attributes: Mapping[str, Any]) -> Any:
    values = np.ascontiguousarray(bits, dtype=float).view(np.int64)
    return pd.arrays.IntegerArray(values, values == np.iinfo(np.int64).min)


def _labelled(values: Any, attributes: Mapping[str, Any]) -> Any:
    """A labelled vector, without the values that it declares missing."""
    if "levels" in attributes or not attributes.keys() & {"labels", "na_values", "na_range"}:
        return NotImplemented  # it is not haven's, so its next class is tried
    cells = pd.Series(values if isinstance(values, np.ndarray) else np.asarray(values))
    missing = cells.isin(np.asarray(attributes.get("na_values", ())).tolist())
    if "na_range" in attributes:
        missing |= cells.between(*np.asarray(attributes["na_range"]))
    named: Any = attributes.get("labels")
    if hasattr(named, "dims"):  # rdata gives the names of numbers as their coordinate
        named = named.to_series()
    labels = {value: name for name, value in named.items()} if hasattr(named, "items") else {}
    return _Labelled(cells.mask(missing).array, labels)
