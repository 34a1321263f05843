import numpy as np
import pytest
from numpy.testing import assert_array_equal

from npc_dask.errors import NpcError
from npc_dask.sources.formats.tables.sample_sheets import read_annotations, read_labels

SHEET = "sample,group,age,code\n01,témoin,41.5,007\n02,None,NA,012\n03,NA,38,100\n"


@pytest.fixture
def saved(tmp_path):
    def save(text, encoding="utf-8"):
        (tmp_path / "x.txt").write_text(text, encoding)
        return tmp_path / "x.txt"

    return save


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (SHEET, "utf-8-sig"),
        ("Our samples\n\n" + SHEET.replace(",", "\t"), "utf-16"),
        (SHEET.replace(",", ";").replace(".", ","), "cp1252"),
        ("#" + SHEET.replace(",", " "), "utf-8"),
    ],
)
def test_annotations_keep_codes_and_read_numbers(saved, text, encoding):
    frame = read_annotations(saved(text, encoding))
    assert_array_equal(frame.pop("age"), [41.5, np.nan, 38])
    assert frame.to_dict("list") == {
        "sample": ["01", "02", "03"],
        "group": ["témoin", "None", ""],
        "code": ["007", "012", "100"],
    }


@pytest.mark.parametrize(
    ("text", "columns"),
    [
        ("a,case\nb,case\nc,control\n", ["column_1", "column_2"]),
        ("NA1,CEU\nNA2,YRI\nNA3,CHB\n", ["column_1", "column_2"]),
        ("who,pop\nNA1,CEU\nNA2,YRI\nNA3,CHB\n", ["who", "pop"]),
        ("pop\nNA1,CEU\nNA2,YRI\nNA3,CHB\n", ["column_1", "pop"]),
    ],
)
def test_a_header_is_told_from_a_first_sample(saved, text, columns):
    frame = read_annotations(saved(text))
    assert (list(frame), len(frame)) == (columns, 3)


@pytest.mark.parametrize(
    "text",
    [
        "a1\nb2\nc3",
        '# keep these\n"a1"\n\n b2 \nc3\n',
        "sample\na1\nb2\nc3\n",
        "group,sample_id\nx,a1\ny,b2\nx,c3\n",
        "a1,x\nb2,y\nc3,x\n",
        "a1\tx\nb2\ty\nc3\tx\n",
        "f1 a1\nf1 b2\nf2 c3\n",
        "#FID\tIID\n0\ta1\n0\tb2\n0\tc3\n",
        "f1 a1 0 0 1 -9\nf1 b2 0 0 2 -9\nf2 c3 0 0 1 -9\n",
    ],
)
@pytest.mark.parametrize("known", [(), ("a1", "b2", "c3", "d4")])
def test_lists_of_labels(saved, text, known):
    assert read_labels(saved(text), known) == ["a1", "b2", "c3"]


@pytest.mark.parametrize(
    "labels", [["Patient 1", "Patient 2"], ["a, left", "a, right"], ["id", "#1", "x y z"]]
)
def test_known_labels_are_taken_whole(saved, labels):
    assert read_labels(saved("\n".join(labels)), labels) == labels


def test_a_misspelled_label_is_kept_for_the_error_that_names_it(saved):
    asked = ["Patient 1", "Patient", "Patient 2", "Patient 3"]
    assert read_labels(saved("\n".join(asked) + "\n"), ["Patient 1", "Patient 2"]) == asked


def test_no_labels_is_an_error(saved, tmp_path):
    with pytest.raises(NpcError, match="is empty"):
        read_labels(saved("\n"))
    with pytest.raises(NpcError, match="no file"):
        read_labels(tmp_path / "absent.txt")
