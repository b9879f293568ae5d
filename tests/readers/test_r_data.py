"""Files written byte by byte, after "Serialization Formats" in the manual R Internals."""

import gzip
import struct

import numpy as np
import pytest

import bayespolicy as bp
from tests.readers.studies import read, table, with_warnings

NA = -(2**31)
JOBS = ["Врач", "Мэр", "Поэт", "Учитель"]
FRAME = table(levels={"job": ["Cook", "Nurse"]}).drop(columns=["member", "weight"])
INCOME = np.repeat(3 * 10**9 - 2 * 10**8 * np.arange(30), 6)


def integers(*values):
    return struct.pack(f">{len(values)}i", *values)


def string(text, encoding="ascii"):
    """R marks text as ASCII, but not as being in its own encoding."""
    if text is None:
        return integers(9, -1)
    raw = text.encode(encoding)
    return integers(9 | text.isascii() << 18, len(raw)) + raw


def pairs(named):
    return b"".join(integers(0x402, 1) + string(name) + value for name, value in named.items()) + integers(
        254
    )


def vector(values, encoding="ascii", **attributes):
    values = list(values)
    if isinstance(values[0], bytes):
        kind, body = 19, b"".join(values)
    elif isinstance(values[0], str):
        kind, body = 16, b"".join(string(text, encoding) for text in values)
    elif isinstance(values[0], float):
        kind, body = 14, np.array(values, ">f8").tobytes()
    else:
        kind, body = 13, integers(*values)
    flags = bool(attributes) << 9 | ("class" in attributes) << 8
    tail = pairs({name: vector(value) for name, value in attributes.items()}) if attributes else b""
    return integers(kind | flags, len(values)) + body + tail


def data_frame(**columns):
    columns = {name: vector(values.tolist()) for name, values in FRAME.items()} | columns
    return vector(columns.values(), **{"names": columns, "class": ["data.frame"], "row.names": [NA, -180]})


def saved(path, content, encoding="UTF-8"):
    """Without an encoding, the file is of version 2, which states none."""
    header = integers(3, 0x040103, 0x030500, len(encoding)) + encoding.encode() if encoding else b""
    start = b"RDX3\nX\n" if path.suffix == ".RData" else b"X\n"
    path.write_bytes(gzip.compress(start + (header or integers(2, 0x030403, 0x020300)) + content))
    return path


@pytest.mark.parametrize(
    ("actual", "stated", "given"),
    [
        ("cp1251", "CP1251", None),
        ("cp1251", None, None),
        ("utf-8", None, None),
        ("utf-8", "ANSI_X3.4-1968", None),
        ("cp1251", "UTF-8", "cp1251"),
    ],
)
def test_text_that_r_has_not_marked(actual, stated, given, tmp_path):
    jobs = table(levels={"job": JOBS})["job"]
    path = saved(tmp_path / "a.rds", data_frame(job=vector(jobs, actual)), stated)
    data, _ = with_warnings(read, path, encoding=given)
    assert data.to_frame()["job"].tolist() == jobs.tolist()


def test_text_that_is_not_in_the_stated_encoding_is_refused(tmp_path):
    path = saved(tmp_path / "a.rds", data_frame(job=vector(JOBS * 45, "cp1251")))
    with pytest.raises(bp.InputError, match=r"not UTF-8 text\. Pass the right `encoding`"):
        read(path)


def test_a_scaled_column_and_long_integers_are_numbers(tmp_path):
    long = np.where(FRAME["id"] == 2, np.iinfo(np.int64).min, INCOME)
    columns = {
        "scaled": vector(INCOME / 1e9, dim=[180, 1]),
        "long": vector(long.view(float), **{"class": ["integer64"]}),
    }
    found = read(saved(tmp_path / "a.rds", data_frame(**columns)), covariates=[*columns]).tasks.covariates
    np.testing.assert_array_equal(found["scaled"], INCOME[::2] / 1e9)
    np.testing.assert_array_equal(found["long"], np.where(FRAME["id"] == 2, np.nan, INCOME)[::2])


def test_na_as_a_level_is_an_empty_cell(tmp_path):
    party = vector(np.repeat([1, 2, 3, NA, 1], 36).tolist(), levels=["b", "a", None], **{"class": ["factor"]})
    tasks = read(saved(tmp_path / "a.rds", data_frame(party=party)), covariates=["party"]).tasks
    assert tasks.categories == {"party": ("b", "a", "(missing)")}
    assert tasks.covariates["party"].tolist() == np.repeat([0, 1, 2, 2, 0], 18).tolist()


@pytest.mark.parametrize(
    "odd", [vector([0.5] * 360, dim=[180, 2]), vector([vector([1, 2])] * 180), data_frame()], ids=len
)
def test_a_matrix_or_a_list_matters_only_if_it_is_asked_for(odd, tmp_path):
    path = saved(tmp_path / "a.rds", data_frame(odd=odd))
    assert read(path).design.levels == {"job": ("Cook", "Nurse")}
    with pytest.raises(bp.InputError, match="'odd' holds a list or a matrix"):
        read(path, covariates=["odd"])


def test_a_workspace_that_also_holds_a_function(tmp_path):
    function = integers(0x403, 253, 254) + vector([1.0])
    path = saved(tmp_path / "a.RData", pairs({"f": function, "study": data_frame()}))
    assert read(path).n_tasks == 90
