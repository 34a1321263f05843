import numpy as np
import pandas as pd
import pytest

from npc_dask.errors import InputError, NpcWarning
from npc_dask.report.annotations import check_color, join_annotations, join_quietly, value_texts

NAMES = np.array(["a", "b", "c"])
DAYS = np.array(["2020-01-01", "2020-01-02", "2020-01-03"], dtype="datetime64[ns]")


def join(samples, table):
    joined, doubts = join_quietly(np.asarray(samples), {}, pd.DataFrame(table))
    return {name: value_texts(values) for name, values in joined.items()}, doubts


@pytest.mark.parametrize(
    ("samples", "key"),
    [
        (NAMES, ["c", "a", "z", "b"]),
        ([10, 20, 30], ["30", "010", "7", "20.0"]),
        ([0, 1, 2], [2, 0, 9, 1]),
        (["10", "20", "30"], [30.0, 10.0, np.nan, 20.0]),
        (np.float32([0.1, 0.2, 0.3]), [0.3, 0.1, 5, 0.2]),
        (DAYS, ["2020-01-03 00:00:00", "2020-01-01", "soon", "2020-01-02T00:00"]),
        (DAYS, pd.to_datetime(["2020-01-03", "2020-01-01", None, "2020-01-02"])),
    ],
)
@pytest.mark.parametrize("as_index", [False, True])
def test_rows_are_matched_by_label_not_by_order(samples, key, as_index):
    table = pd.DataFrame({"group": ["third", "first", "spare", "second"], "key": key})
    joined = join(samples, table.set_index("key") if as_index else table)
    assert joined == ({"group": ["first", "second", "third"]}, [])


def test_the_column_that_names_most_samples_is_the_key():
    joined, _ = join(NAMES, {"FID": ["a", "a", "c"], "IID": ["b", "a", "c"], "age": [2, 1, 3]})
    assert joined == {"FID": ["a", "a", "c"], "age": ["1", "2", "3"]}


def test_unmatched_samples_are_blank_and_named():
    table = pd.DataFrame(
        {
            "id": ["c", "a"],
            "text": pd.Categorical(["x", None]),
            "count": pd.array([3, 1], dtype="Int64"),
            "flag": [True, False],
            "day": DAYS[:2],
        }
    )
    with pytest.warns(NpcWarning, match=r"'id'.* lacks 1 of the 3 samples \('b'\)"):
        joined = join_annotations(NAMES, {"own": NAMES}, table)
    assert {name: value_texts(values) for name, values in joined.items()} == {
        "text": ["", "", "x"],
        "count": ["1", "", "3"],
        "flag": ["False", "", "True"],
        "day": ["2020-01-02", "", "2020-01-01"],
        "own": ["a", "b", "c"],
    }
    assert joined["count"].dtype.kind + joined["day"].dtype.kind == "fM"


def test_samples_without_labels_are_joined_in_order_and_told_so():
    joined, (doubt,) = join([0, 1, 2], {"number": [1, 2, 3], "group": ["x", "y", "z"]})
    assert joined["group"] == ["x", "y", "z"]
    assert "row by row" in doubt


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"id": ["x", "y", "z"]}, r"No column .*\('id'\).*'a', 'b', 'c'"),
        ({}, "No column"),
        ({"id": ["a", "b", "b"], "age": [1, 2, 3]}, "'id'.* has 'b' more than once"),
    ],
)
def test_tables_that_cannot_be_matched(table, message):
    with pytest.raises(InputError, match=message):
        join(NAMES, table)


def test_harmless_repeats_pass():
    joined, _ = join(["a", "b", "a"], {"id": list("abbzz"), "age": [1, 2, 2, 8, 9]})
    assert joined == {"age": ["1", "2", "1"]}


def test_an_unknown_colour_lists_the_known():
    with pytest.raises(InputError, match=r"'colour'.*choose among 'age', 'sex'"):
        check_color("colour", ["age", "sex"])
    with pytest.raises(InputError, match="labels="):
        check_color("age", [])
