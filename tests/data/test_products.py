"""Tables of products."""

import numpy as np
import pandas as pd
import pytest

import bayespolicy as bp
from bayespolicy.data.design import space_of
from bayespolicy.data.products import includes_none, read_products

DESIGN = bp.Design(
    {"brand": ["A", "B", "C"], "price": ["$1", "$2", "$4"], "wifi": ["0", "1"]},
    {"brand": {"A": 0.5, "B": 0.5}},
    forbid=[{"price": ["$1"], "wifi": ["1"]}],
    numeric=["price"],
)
LEVELS = space_of(DESIGN).sample(np.random.default_rng(0), (50, 2))
TASKS = bp.Tasks(DESIGN, LEVELS, np.zeros((50, 2), bool), {}, {}, np.zeros(50, int), 1)
TABLE = pd.DataFrame({"wifi": [1.0, 0.0], "price": ["$3.50", 1], "brand": ["B", "A"]}, ["ours", "theirs"])


def test_a_price_between_levels_is_kept_and_the_table_reads_back():
    for table in (TABLE, read_products(TASKS, TABLE).table(DESIGN)):
        products = read_products(TASKS, table)
        assert products.levels.tolist() == [[1, 2, 1], [0, 0, 0]]
        assert products.exact.tolist() == [[3.5], [1.0]]


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (TABLE.to_dict(), "must be a pandas DataFrame"),
        (TABLE.iloc[:0], "no rows"),
        (TABLE.rename(columns={"wifi": "wi-fi"}), "no column for 'wifi'.*'wi-fi'"),
        (TABLE.assign(cost=1), "'cost', which are not factors"),
        (pd.concat([TABLE, TABLE["brand"]], axis=1), "'brand' more than once"),
        (TABLE.assign(brand=["A", "Z"]), "Unknown level of 'brand' in `opponent`: 'Z'"),
        (TABLE.assign(brand=["A", None]), "'brand' is empty for 'theirs'"),
        (TABLE.assign(brand=pd.array(["A", None], "string")), "'brand' is empty for 'theirs'"),
        (TABLE.assign(price=["cheap", 2]), "'cheap' is not a number"),
        (TABLE.assign(price=[np.inf, 2]), "infinite"),
        (TABLE.assign(price=1), "'ours' have a combination of 'price', 'wifi' that the design forbids"),
    ],
)
def test_bad_tables_are_refused(table, message):
    with pytest.raises(bp.InputError, match=message):
        read_products(TASKS, table, "opponent")


@pytest.mark.parametrize(
    ("change", "code"), [({"price": 5}, "outside_range"), ({"brand": "C"}, "level_not_shown")]
)
def test_what_was_never_shown_is_warned_of(change, code):
    with pytest.warns(bp.AnalysisWarning, match="extrapolation") as caught:
        read_products(TASKS, TABLE.assign(**change))
    assert [warning.message.code for warning in caught] == [code]


def test_none_competes_only_if_it_was_offered():
    assert [includes_none(True, x) for x in (None, True, False)] == [True, True, False]
    assert not includes_none(False, None)
    for offered, asked in ((False, True), (True, "no")):
        with pytest.raises(bp.InputError, match="with_none"):
            includes_none(offered, asked)
