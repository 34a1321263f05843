"""Covariates as people have them, against dense least squares."""

import numpy as np
import pandas as pd
import pytest

import npc_dask
from npc_dask import compute_gram
from tests.api.test_regression import DESIGN, FRAME, KNOWN, NAMES, N, X, residuals
from tests.reference import assert_is_gram_of

AGES = KNOWN.age.round().astype(int)
SHEET = KNOWN.rename_axis("sample")


def said(gram):
    return " ".join(gram.origin.notes + gram.origin.warnings)


def counts(depth, seed=0):
    rng = np.random.default_rng(seed)
    return rng.poisson(rng.lognormal(0, 0.5, (300, 1)) * rng.lognormal(depth, 1.5, 2000))


def test_log_total_is_regressed_out_with_a_table_and_from_a_finished_matrix():
    x = counts(0)[:N]
    totals = x.sum(axis=1)
    right = residuals(np.log1p(x * np.median(totals) / totals[:, None]), np.log(totals), DESIGN)
    data, options = pd.DataFrame(x, NAMES), {"normalize": "total", "transform": "log1p"}
    both = ["log_total", KNOWN]
    gram = compute_gram(data, covariates=both, **options)
    assert_is_gram_of(gram, right)
    np.testing.assert_allclose(gram.annotations["log_total"], np.log(totals))
    assert_is_gram_of(compute_gram(compute_gram(data, **options), covariates=both), right)
    with pytest.raises(npc_dask.NpcError, match='add normalize="total"'):
        compute_gram(data, covariates="log_total")


def test_depth_is_named_and_then_gone():
    options = {"normalize": "total", "transform": "log1p", "method": "auto"}
    assert npc_dask.estimate(counts(-1.5), **options).components.goes_with[1] == "log_total"
    assert npc_dask.estimate(counts(-1.5), covariates="log_total", **options).recommended == 0


def test_a_declared_category_is_groups_whatever_its_names(tmp_path):
    anndata = pytest.importorskip("anndata")
    codes = np.arange(N) % 4
    obs = pd.DataFrame({"batch": pd.Categorical(codes + 1)}, NAMES)
    cells = anndata.AnnData(X, obs)
    with anndata.settings.override(allow_write_nullable_strings=True):
        cells.write_h5ad(tmp_path / "a.h5ad")
    right = residuals(X, np.eye(4)[codes])
    for data in (cells, tmp_path / "a.h5ad", FRAME.assign(batch=obs.batch)):
        assert_is_gram_of(compute_gram(data, covariates="batch"), right)
    assert_is_gram_of(compute_gram(FRAME, covariates=obs), right)
    assert "a line through its 4 values" in said(compute_gram(FRAME, covariates={"batch": codes}))


@pytest.mark.parametrize(
    ("family", "person", "label"),
    [("f{half}", "p{i}", "p{i}"), ("{i}", "{i}", "{i}"), ("{half}", "{odd}", "{half}_{odd}")],
)
@pytest.mark.parametrize("header", ["", "FID IID AGE\n"])
def test_plinks_families_are_no_covariates(tmp_path, family, person, label, header):
    parts = [{"i": 100 + i, "half": i // 2, "odd": i % 2} for i in range(N)]
    lines = [
        f"{family} {person} {age}\n".format(**one) for one, age in zip(parts, AGES, strict=True)
    ]
    (tmp_path / "age.txt").write_text(header + "".join(lines[::-1]))
    data = pd.DataFrame(X, [label.format(**one) for one in parts])
    assert_is_gram_of(compute_gram(data, covariates=tmp_path / "age.txt"), residuals(X, AGES))


@pytest.mark.parametrize(
    "text",
    [
        SHEET.T.to_csv(sep="\t", index_label="id"),
        SHEET.to_csv().replace("\n", "\n,,years\n", 1),
        SHEET.reset_index(drop=True).set_axis(range(1, N + 1)).to_csv(),
        SHEET.assign(subject_id=range(700, 700 + N)).to_csv(),
        SHEET[["age", "batch"]].to_csv(sep="\t", decimal=",", index=False),
    ],
    ids=["samples across", "units", "row numbers", "serial numbers", "decimal commas first"],
)
def test_a_sheet_in_any_shape(tmp_path, text):
    (tmp_path / "c.txt").write_text(text)
    assert_is_gram_of(compute_gram(FRAME, covariates=tmp_path / "c.txt"), residuals(X, DESIGN))


def test_sheets_of_some_samples_each_are_joined(tmp_path):
    SHEET[20:].to_csv(tmp_path / "a.csv")
    SHEET[:20].to_csv(tmp_path / "b.csv")
    assert_is_gram_of(compute_gram(FRAME, covariates=tmp_path / "*.csv"), residuals(X, DESIGN))


def test_case_and_blanks_make_no_group_except_in_short_symbols():
    site = np.array(["North", "South"] * (N // 2), object)
    right = residuals(X, site == "North")
    site[[4, 7]] = "north", "South "
    gram = compute_gram(X, covariates={"site": site})
    assert_is_gram_of(gram, right)
    assert "'North', 'north' were taken as one group" in said(gram)
    gram = compute_gram(X, covariates={"locus": ["AA", "Aa", "aa"] * (N // 3)})
    assert_is_gram_of(gram, residuals(X, np.eye(3)[np.arange(N) % 3]))
    assert "different groups" in gram.origin.warnings[0]


@pytest.mark.parametrize(
    ("values", "words"),
    [
        (["Nroth", *["North", "South"] * N], "only one sample has 'Nroth'"),
        ([f"{1 + i % 28}/{1 + i // 56}/2020" for i in range(N)], "taken as mere names"),
        ([-9, *AGES], "holds -9, which was taken as a number"),
        (["?!", "?!", *[str(20 + i // 3) for i in range(N)]], "'?!' among its numbers"),
    ],
)
def test_a_doubtful_value_is_named(values, words):
    assert words in compute_gram(X, covariates={"c": values[:N]}).origin.warnings[0]


@pytest.mark.parametrize("word", ["about 40", "<20", "40 years"])
def test_a_word_among_measurements_is_refused(tmp_path, word):
    SHEET.assign(age=[word, *KNOWN.age[1:]]).to_csv(tmp_path / "c.csv")
    with pytest.raises(npc_dask.NpcError, match=f"'age' holds '{word}' among"):
        compute_gram(FRAME, covariates=tmp_path / "c.csv")
