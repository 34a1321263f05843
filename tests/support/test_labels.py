import numpy as np
import pandas as pd

from npc_dask.support.labels import natural_order, text_of


def test_natural_order_counts_and_ignores_case():
    names = ["day 2", "Day 10", "day 10", "day 010b", "week 1"]
    assert sorted(names[3:] + names[2::-1], key=natural_order) == names


def test_text_of_whatever_a_file_holds():
    held = ["é".encode(), b"\xff", np.array([b"K"]), None, np.nan, pd.NA, pd.NaT, 3]
    assert list(map(text_of, held)) == ["é", "\ufffd", "K", "", "", "", "", "3"]
