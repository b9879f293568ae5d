"""Value labels, declared missing values and encodings."""

import numpy as np
import pandas as pd
import pyreadstat
import pytest
import rdata
from rdata.parser import RObjectType

import bayespolicy as bp
from tests.readers.studies import read, table, with_warnings

ENDS = {1: "Oppose", 7: "Support"}


def write_rds(path, frame, attributes):
    """Save a data frame whose columns have some attributes of R, as the package haven gives them."""

    def to_r(value):
        return rdata.conversion.convert_python_to_r_object(value)

    def with_attributes(vector, named):
        vector.attributes = rdata.conversion.to_r.build_r_list(
            [
                (rdata.conversion.to_r.build_r_object(RObjectType.SYM, value=to_r(k).value[0]), v)
                for k, v in named
            ]
        )
        vector.info.attributes = True
        return vector

    data = rdata.conversion.convert_python_to_r_data(
        frame.astype({name: object if name == "text" else float for name in attributes})
    )
    for name, own in attributes.items():
        labels = own.get("labels", {})
        names = [("names", to_r(np.array(list(labels.values()))))]
        named = (
            [
                (
                    "labels",
                    with_attributes(to_r(np.array(list(labels), str if name == "text" else float)), names),
                )
            ]
            if labels
            else []
        )
        named += [(key, to_r(np.array(value, float))) for key, value in own.items() if key != "labels"]
        named.append(("class", to_r(np.array(["haven_labelled_spss", "haven_labelled", "double"]))))
        with_attributes(data.object.value[list(frame).index(name)], named).info.object = True
    rdata.unparser.unparse_file(path, data, file_format="xdr", file_type="rds")


@pytest.fixture(params=["dta", "sav", "rds"])
def saved(request, tmp_path):
    def save(frame, **labels):
        path = tmp_path / f"study.{request.param}"
        if request.param == "dta":
            frame.to_stata(path, value_labels=labels, write_index=False, version=118)
        elif request.param == "sav":
            pyreadstat.write_sav(frame, str(path), variable_value_labels=labels)
        else:
            write_rds(path, frame, {name: {"labels": own} for name, own in labels.items()})
        return path

    return save


def rated(*codes):
    return (
        table(levels={"job": [1, 2]})
        .drop(columns="member")
        .assign(chosen=np.resize([*range(1, 8), *codes], 180))
    )


@pytest.mark.parametrize(
    "codes",
    [
        {8: "Don’t know", 9: "Refused"},
        {0: "Weiß nicht", 8: "8. Not sure"},
        {-8: "En osaa sanoa", 98: "Ei tietoa", 99: "Puuttuu"},
    ],
)
def test_codes_for_no_answer_are_not_ratings(saved, codes):
    frame = rated(*codes)
    data, warned = with_warnings(
        read, saved(frame, job={1: "Nurse", 2: "Cook"}, chosen=ENDS | codes), factors=["job"]
    )
    assert data.outcome.tolist() == frame["chosen"][frame["chosen"].between(1, 7)].tolist()
    assert all(label in warned for label in codes.values())
    assert data.design.levels == {"job": ("Nurse", "Cook")}


def test_a_neutral_point_is_a_rating_and_an_unknown_code_is_asked_about(saved):
    data = read(saved(rated(), chosen=ENDS | {4: "Not sure"}), factors=["job"])
    assert data.outcome.tolist() == rated()["chosen"].tolist()
    path = saved(rated(8), chosen=ENDS | {8: "Ei tietoa"})
    with pytest.raises(bp.InputError, match=r"`missing=\['Ei tietoa'\]`"):
        read(path, factors=["job"])
    for missing, highest in ((["Ei tietoa"], 7), ([8], 7), ({"chosen": []}, 8)):
        assert with_warnings(read, path, factors=["job"], missing=missing)[0].outcome.max() == highest


def test_numbers_stay_numbers_and_categories_stay_categories(saved):
    ages = np.resize([18, 25, 31, 47, 90, 999], 30)
    frame = rated().assign(age=np.repeat(ages, 6), party=np.repeat(np.resize([1, 2, 8], 30), 6))
    frame["price"] = np.random.default_rng(0).choice([0, 5, 10], 180)
    labels = {"age": {90: "90 or older", 999: "Refused"}, "party": {1: "Red", 2: "Blue", 8: "Don't know"}}
    path = saved(frame, price={0: "Free"}, **labels)
    with pytest.warns(bp.AnalysisWarning, match="In 'age', read 'Refused' as no answer"):
        data = read(path, factors=["price"], covariates=["age", "party"])
    np.testing.assert_array_equal(data.tasks.covariates["age"], frame["age"].replace(999, np.nan))
    assert data.tasks.categories == {"party": ("Red", "Blue", "Don't know")}
    assert data.design.levels == {"price": ("Free", "5", "10")}


@pytest.mark.parametrize("declared", ["SPSS", "na_values", "na_range"])
def test_declared_missing_values(declared, tmp_path):
    frame = rated(8, 9)
    if declared == "SPSS":
        pyreadstat.write_sav(frame, str(tmp_path / "a.sav"), missing_ranges={"chosen": [{"lo": 8, "hi": 9}]})
    else:
        write_rds(tmp_path / "a.rds", frame, {"chosen": {declared: [8, 9]}})
    with pytest.warns(bp.AnalysisWarning, match="Dropped 40 tasks"):
        assert read(*tmp_path.iterdir(), factors=["job"]).outcome.max() == 7


def test_a_labelled_column_of_text_in_r(tmp_path):
    frame = rated().assign(text=np.random.default_rng(1).choice(["m", "f"], 180))
    write_rds(tmp_path / "a.rds", frame, {"text": {"labels": {"m": "Man", "f": "Woman"}}, "job": {}})
    assert read(tmp_path / "a.rds", factors=["text", "job"]).design.levels == {
        "text": ("Woman", "Man"),
        "job": ("1", "2"),
    }


def test_a_given_encoding_overrules_the_guess(tmp_path):
    path = tmp_path / "a.csv"
    table(levels={"job": ["Lékař", "Učitel"]}).to_csv(path, index=False, encoding="cp1250")
    data = read(path, encoding="windows-1250")
    assert data.design.levels == {"job": ("Lékař", "Učitel")}
    assert "encoding='windows-1250'" in repr(data)
    for encoding, message in (
        ("utf-8", r"Line \d+ of"),
        ("czech", "must name"),
        ("hex", "must name"),
        (1, "must"),
    ):
        with pytest.raises(bp.InputError, match=message):
            read(path, encoding=encoding)


def test_an_encoding_that_cannot_apply_is_refused(tmp_path):
    table().to_csv(tmp_path / "a.csv", encoding="utf-8-sig")
    table().to_parquet(tmp_path / "a.parquet")
    for source in (tmp_path / "a.csv", tmp_path / "a.parquet", table()):
        with pytest.raises(bp.InputError, match="Leave"):
            read(source, encoding="cp1252")


def test_the_encoding_of_an_old_stata_file(tmp_path):
    jobs = ["Врач", "Учитель"]
    raw = [job.encode("cp1251").decode("latin-1") for job in jobs]
    frame = table(levels={"job": raw, "code": [1, 2]})
    frame.to_stata(tmp_path / "a.dta", value_labels={"code": dict(enumerate(raw, 1))}, version=114)
    for encoding in ("cp1251", None):
        data, _ = with_warnings(read, tmp_path / "a.dta", encoding=encoding)
        assert data.design.levels == dict.fromkeys(["job", "code"], tuple(jobs))


def test_the_encoding_of_an_spss_file(tmp_path):
    path = tmp_path / "a.sav"
    pyreadstat.write_sav(pd.DataFrame(table(levels={"job": ["AAAA", "Cook"]})), str(path))
    path.write_bytes(path.read_bytes().replace(b"AAAA", "Врач".encode("cp1251")))
    assert read(path, encoding="cp1251").design.levels == {"job": ("Cook", "Врач")}
