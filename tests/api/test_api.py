import subprocess
import sys

import dask
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr

import npc_dask
from npc_dask import NpcError
from npc_dask.api.opening import open_input
from npc_dask.api.planning import passes_over
from npc_dask.api.solving import gram_by
from npc_dask.engine.jobs.solvers.ways import gram_way
from tests.reference import CountingStore, assert_close, assert_is_gram_of, spiked, write_zarr

X = spiked(12, (10, 20))
TRIPLES = [1.98184e-06, 0.127307, 0.024309, 0.0842978, 0.0532322, 0.0967138, 0.218562, 0.492253]
DAGOSTINO = [9.07658e-05, 0.000255738, 0.00234419, 1.88478e-05, 0.0018481, 0.000279845, 0.00130751]


@pytest.mark.parametrize("zarr_format", [2, 3])
def test_golub_in_a_chunked_store_gives_the_papers_answer(shared, tmp_path, zarr_format):
    table = pd.read_csv(shared / "golub.csv", index_col=0)
    data = xr.DataArray(table, dims=("sample", "gene"), name="expression").T.chunk(
        gene=500, sample=10
    )
    data.to_zarr(tmp_path / "g.zarr", zarr_format=zarr_format, consolidated=False)
    result = npc_dask.estimate(tmp_path / "g.zarr")
    assert (result.estimates["triples"], result.n_components) == (1, 9)
    assert result.samples.tolist() == table.index.tolist()
    np.testing.assert_allclose(result.p_values["triples"][:8], TRIPLES, rtol=1e-5)
    np.testing.assert_allclose(result.p_values["dagostino"][:7], DAGOSTINO, rtol=1e-5)
    np.testing.assert_allclose(result.eigenvalues[:2], [2.079034235, 1.255439600], rtol=1e-9)


def with_value(value, where=(3, 4, 5)):
    x = X.copy()
    x[where] = value
    return xr.DataArray(x, {"sample": list("abcdefghijkl")}, ("sample", "y", "x"))


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        ("nowhere.zarr", {}, "no file or folder"),
        (xr.Dataset({"a": with_value(0), "b": with_value(0)}), {}, "one of 'a', 'b'"),
        (xr.Dataset({"a": with_value(0)}), {"variable": "c"}, "no variable 'c'.*'a'"),
        (with_value(0), {"sample_dim": "time"}, r"'sample' \(12\), 'y' \(10\), 'x' \(20\)"),
        (X, {"sample_dim": 3}, "no dimension 3"),
        (X[:7], {}, "7 samples.*at least 8"),
        (da.zeros((30_000_000, 50)), {}, "limit of 20,000,000.*sample_dim"),
        (X[:, 0, 0], {}, "two or more dimensions"),
        (X.astype(str), {}, "text"),
        (X * 1j, {}, "complex"),
        (with_value(np.inf), {}, "'d' has an infinite value"),
        (with_value(-np.inf, (slice(2, None), 0, 0)), {}, "'c' has an infinite value"),
        (with_value(np.nan, 4), {}, "'e' is missing everywhere"),
        (with_value(np.nan, 4), {"missing": "drop"}, "'e' is missing everywhere"),
        (with_value(np.nan), {"missing": "raise"}, "'d' has a missing value"),
        (X * np.nan, {}, "200 missing in every sample"),
        (X * 1e200, {}, "overflow"),
        (X[[0] * 12], {}, "All samples are equal"),
        (X[[0] * 12], {"scale": True}, "All samples are equal"),
        (X[[0] * 12], {"center": False}, "All samples are equal"),
        (X, {"alpha": 1}, "alpha"),
        (X, {"missing": "zero"}, "'mean', 'lowrank', 'drop', 'raise'"),
        (X, {"center": "no"}, "True, False"),
        (X, {"min_maf": 0.7}, "from 0 to 0.5"),
        (X, {"threads": 0}, "from 1 up"),
        (X, {"memory": "lots"}, "such as"),
        (X, {"client": "tcp://127.0.0.1:1"}, "distributed.Client"),
        (X, {"scale": "binomial"}, "allele counts from 0 to 2"),
        (X, {"transform": "log1p"}, "no log1p"),
        (X, {"normalize": "total"}, "is for counts"),
        (X, {"min_std": 99}, "200 not above min_std"),
        (X, {"mask": np.ones(7, bool)}, r"broadcasts to \(10, 20\)"),
        (X, {"mask": np.zeros(20, bool)}, "keeps no feature"),
        (X, {"mask": "autosomes"}, "chromosome"),
        (X, {"weights": -np.ones(20)}, "not negative"),
        (with_value(0), {"select": {"z": 0}}, "no dimension or label 'z'"),
        (with_value(0), {"select": {"y": 10}}, "positions from 0 to 9"),
        (with_value(0), {"samples": ["a", "zz"]}, "'zz'"),
        (with_value(0), {"samples": list("aabcdefgh")}, "more than once"),
    ],
)
def test_bad_input_gets_one_sentence(data, options, message):
    with pytest.raises(NpcError, match=message) as error:
        npc_dask.estimate(data, **options)
    assert isinstance(error.value, ValueError | FileNotFoundError)
    assert "\n" not in str(error.value)


def test_a_misspelt_option_is_named():
    with pytest.raises(TypeError, match="did you mean 'center'"):
        npc_dask.estimate(X, centre=False)


def test_mistakes_are_found_before_the_pass_and_there_is_one_pass():
    computes = []

    def counting(graph, keys, **_):
        computes.append(keys)
        return dask.get(graph, keys)

    lazy = da.from_array(X, 5)
    with dask.config.set(scheduler=counting):
        for options in ({"alpha": 0}, {"method": "best"}, {"memory": 100}, {"samples": [0, 1]}):
            with pytest.raises(NpcError):
                npc_dask.estimate(lazy, **options)
        npc_dask.plan(lazy)
        assert not computes
        npc_dask.loadings(lazy, npc_dask.estimate(lazy))
    assert len(computes) == 1


def test_the_statistics_count_against_the_budget():
    data = da.zeros((3000, 10_000), chunks=(3000, 100))
    too_little = npc_dask.plan(data).statistics_memory - 1
    with pytest.raises(NpcError, match=r"statistics.*budget of"):
        npc_dask.estimate(data, memory=too_little, solver="gram")
    assert npc_dask.plan(data, memory=too_little).solver == "iterative"


def test_doubts_are_also_python_warnings():
    with pytest.warns(npc_dask.NpcWarning) as raised:
        result = npc_dask.estimate(np.outer(np.arange(20), np.arange(100)))
    assert [str(one.message) for one in raised] == result.warnings
    assert raised[0].filename == __file__


def test_leek_sees_the_same_prefixes_whatever_the_chunks(tmp_path):
    x = spiked(12, (13, 257))
    opened = open_input(write_zarr(tmp_path / "x", x, (5, 4, 100)), {})
    _, prefixes = gram_by(gram_way(passes_over(opened)), with_prefixes=True)
    assert len(prefixes) == 10
    for tenth, (matrix, count) in enumerate(prefixes, 1):
        part = x.reshape(12, -1)[:, : tenth * 334]
        assert count == part.shape[1]
        assert_close(matrix, part @ part.T)


def test_only_selected_chunks_are_read(tmp_path):
    store = CountingStore(write_zarr(tmp_path / "x", X, (1, 5, 5)))
    rows = [9, 0, 4]
    select = {1: slice(5, None), 2: [0, 1, 19]}
    gram = npc_dask.compute_gram(zarr.open_array(store, mode="r"), select=select, samples=rows)
    assert_is_gram_of(gram, X[rows, 5:][..., [0, 1, 19]])
    assert gram.samples.tolist() == rows
    assert store.reads == {f"c/{row}/1/{x}": 1 for row in rows for x in (0, 3)}


@pytest.mark.parametrize(
    "code",
    [
        "import npc_dask",
        "from npc_dask.cli import app; app(['estimate', '--help'], standalone_mode=False)",
    ],
)
def test_importing_and_help_load_nothing_heavy(code):
    report = "import sys; print(*{name.partition('.')[0] for name in sys.modules})"
    output = subprocess.check_output([sys.executable, "-c", f"{code}\n{report}"], text=True)
    loaded = set(output.splitlines()[-1].split())
    assert "npc_dask" in loaded
    assert not loaded & {"dask", "xarray", "scipy", "numpy", "pandas", "zarr"}


def test_a_command_that_only_counts_loads_no_library_for_tables(tmp_path):
    np.save(tmp_path / "x.npy", np.random.default_rng(0).normal(size=(20, 100)))
    code = "from npc_dask.cli import app; app(['estimate', 'x.npy'], standalone_mode=False)"
    code += "\nimport sys; print(*sys.modules)"
    output = subprocess.check_output([sys.executable, "-c", code], text=True, cwd=tmp_path)
    loaded = set(output.splitlines()[-1].split())
    assert "numpy" in loaded and not loaded & {"pandas", "pyarrow", "xarray", "distributed"}
