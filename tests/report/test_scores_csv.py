import csv
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from npc_dask.errors import InputError
from npc_dask.report.score_files import write_scores


def labelled(result, **labels):
    return replace(result, provenance=replace(result.provenance, **labels))


def rows_of(path):
    with path.open(newline="", encoding="utf-8") as file:
        return list(csv.reader(file))


def test_scores_come_back_bit_for_bit(golub, tmp_path):
    labels = pd.DataFrame({"id": golub.samples, "kind": [name[:3] for name in golub.samples]})
    write_scores(golub, tmp_path / "s.csv", labels=labels[::-1])
    table = pd.read_csv(tmp_path / "s.csv", index_col="sample", float_precision="round_trip")
    assert list(table) == ["kind", *(f"PC{k}" for k in range(1, 10))]
    assert list(table.index) == list(golub.samples)
    assert list(table.pop("kind")) == ["ALL"] * 27 + ["AML"] * 11
    np.testing.assert_array_equal(table, golub.scores)


@pytest.mark.parametrize(
    ("label", "cell"),
    [
        *((text, f"'{text}") for text in ("=1+1", "+A1", "-1+1", "@SUM(A1)", "\t1", " =1")),
        *((text, text) for text in ("-1.5e-3", "007", 'a,"b"\nc', "Zoë 雪", "<b>", "a=b")),
    ],
)
def test_text_stays_text_and_numbers_stay_numbers(golub, tmp_path, label, cell):
    texts = np.array([label] * 38)
    annotations = {label: texts, "dose": np.full(38, -2.5)}
    write_scores(labelled(golub, samples=texts, annotations=annotations), tmp_path / "s.csv")
    header, first, *_ = rows_of(tmp_path / "s.csv")
    assert (header[1], first[:3]) == (cell, [cell, cell, "-2.5"])


def test_annotations_never_take_the_name_of_a_score(golub, tmp_path):
    result = labelled(replace(golub, n_components=1), annotations={"PC1": np.zeros(38)})
    write_scores(result, tmp_path / "s.csv")
    assert rows_of(tmp_path / "s.csv")[0] == ["sample", "PC1_2", "PC1"]


def test_no_components_leave_the_labels(golub, tmp_path):
    write_scores(replace(golub, n_components=0), tmp_path / "s.csv")
    assert rows_of(tmp_path / "s.csv")[:2] == [["sample"], ["ALL_01"]]


def test_a_file_is_replaced_only_when_asked_and_only_whole(golub, tmp_path):
    path = tmp_path / "s.csv"
    path.write_text("mine")
    with pytest.raises(InputError, match="already exists"):
        write_scores(golub, path)
    with pytest.raises(ValueError, match="zip"):  # fails after five rows
        write_scores(labelled(golub, annotations={"short": np.zeros(5)}), path, overwrite=True)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["mine"]
    write_scores(golub, path, overwrite=True)
    assert len(rows_of(path)) == 39
