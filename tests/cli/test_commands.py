import json
import os
import subprocess
import sys
from unittest.mock import Mock

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from typer.testing import CliRunner

import npc_dask
from npc_dask.cli import app
from tests.processes import NPC_DASK
from tests.reference import assert_close, assert_is_gram_of, spiked

X = spiked(40, (30, 40))
NAMES = [f"s{i}" for i in range(40)]


def run(*words, status=0):
    outcome = CliRunner().invoke(app, [str(word) for word in words], catch_exceptions=False)
    assert outcome.exit_code == status, outcome.output
    return outcome


@pytest.fixture
def store(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    data = xr.DataArray(X, {"sample": NAMES}, ("sample", "y", "x"), "images")
    data.chunk(sample=7, y=10).to_zarr("x.zarr", zarr_format=2)
    return "x.zarr"


def test_golub_from_a_store_and_from_its_gram_matrix(shared, tmp_path):
    table = pd.read_csv(shared / "golub.csv", index_col=0)
    data = xr.DataArray(table, dims=("sample", "gene"), name="x").chunk(sample=10, gene=500)
    data.to_zarr(tmp_path / "x.zarr", zarr_format=2)
    run("gram", tmp_path / "x.zarr", "--output", tmp_path / "gram.zarr")
    for name in ("x.zarr", "gram.zarr"):
        answer = json.loads(run("estimate", tmp_path / name, "--json").stdout)
        assert (answer["n_components"], answer["estimates"]["triples"]) == (9, 1)
        assert (answer["n_samples"], answer["n_features"]) == (38, 3051)
    outcome = run("estimate", tmp_path / "gram.zarr", "--method", "triples")
    assert outcome.stdout.startswith("1 component ")
    assert "Warning" in outcome.stderr and "Warning" not in outcome.stdout


@pytest.mark.parametrize(
    ("flags", "index", "options"),
    [
        (["--scale"], np.s_[:], {"scale": True}),
        (["--scale", "--no-center"], np.s_[:], {"scale": True, "center": False}),
        (["--scale", "false", "--min-std", "2"], np.s_[:], {"min_std": 2}),
        (["--select", "y=5:20", "--select", "x=3,9"], np.s_[:, 5:20, [3, 9]], {}),
        (["--select", "y=4", "--select", "sample=s10:"], np.s_[10:, 4], {}),
        (["--samples", "s9,s2,s4"], np.s_[[9, 2, 4]], {}),
        (["--sample-dim", "0", "--memory", "100MB", "--threads", "1"], np.s_[:], {}),
    ],
)
def test_flags_mirror_the_keywords(store, flags, index, options):
    run("gram", *flags, store, "-o", "gram.nc")
    assert_is_gram_of(npc_dask.load_gram("gram.nc"), X[index], **options)


def test_several_gram_matrices_add_up(store):
    run("gram", store, "--select", "y=:7", "-o", "a.zarr")
    run("gram", store, "--select", "y=7:", "-o", "b.zarr")
    run("estimate", "a.zarr", "b.zarr", "-o", "result.nc")
    assert_is_gram_of(npc_dask.load_result("result.nc").gram, X)


def test_every_output(store, tmp_path):
    pd.DataFrame({"sample": NAMES[::-1], "batch no": ["=1+1", "b"] * 20}).to_csv(
        "labels.csv", index=False
    )
    outputs = ["-o", "r.zarr", "--scores", "s.csv", "--loadings", "l.zarr", "--report", "r.html"]
    command = ["estimate", store, *outputs, "--labels", "labels.csv", "--color", "batch no"]
    run(*command, "--method", "robust")
    result, scores = npc_dask.load_result("r.zarr"), pd.read_csv("s.csv")
    assert_close(scores[["PC1", "PC2"]], result.scores)
    assert scores["batch no"][:2].tolist() == ["b", "'=1+1"]
    assert_close(npc_dask.project(store, "l.zarr"), result.scores)
    assert "batch no" in (tmp_path / "r.html").read_text()
    assert "already exists" in run(*command, status=2).stderr
    run(*command, "--overwrite", "--max-components", "0")
    assert xr.open_zarr("l.zarr")["loadings"].shape == (0, 30, 40)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["--alpha", "2"], "alpha"),
        (["--sample-dim", "time"], "no dimension 'time'"),
        (["--select", "y"], "equals sign"),
        (["--missing", "zero"], "'mean', 'lowrank', 'drop', 'raise'"),
        (["--samples", "nowhere.txt"], "nowhere.txt"),
        (["--scores", "no/folder/s.csv"], "Cannot write"),
        (["--output", "x.zarr", "--overwrite"], "would change the input"),
        (["--output", "x.zarr/result.zarr"], "would change the input"),
        (["--scores", "a", "--report", "a"], "named twice"),
        (["--report", "r.html", "--color", "age"], "age"),
        (["--color", "age"], "add --report"),
        (["--scheduler", "nowhere.json"], "no scheduler file"),
        (["--cluster", "nowhere.yaml"], "no cluster file"),
        (["--memory", "1MB"], "budget of"),
    ],
)
def test_a_mistake_gets_one_line_before_the_pass(store, tmp_path, words, message):
    (tmp_path / "x.zarr/images/0.0.0").write_text("a pass would stumble on this chunk")
    outcome = run("estimate", store, *words, status=2)
    assert (outcome.stdout, outcome.stderr.count("\n")) == ("", 1)
    assert message in outcome.stderr
    assert os.listdir() == ["x.zarr"]  # noqa: PTH208


def test_plan_and_compare(store):
    planned = json.loads(run("plan", store, "--json").stdout)
    assert (planned["strategy"], planned["bytes_to_read"]) == ("direct", X.nbytes)
    assert "Peak memory" in run("plan", store).stdout
    table = npc_dask.compare(store)["n_components"]
    printed = json.loads(run("compare", store, "--json").stdout)
    assert {method: row["n_components"] for method, row in printed.items()} == table.to_dict()
    assert ["robust", "2"] in [line.split() for line in run("compare", store).stdout.splitlines()]


def test_simulate(tmp_path):
    run("simulate", tmp_path / "x.zarr", "-n", "12", "-d", "20x30", "-m", "2", "--seed", "5")
    drawn = npc_dask.simulate(12, (20, 30), 2, seed=5)
    assert np.array_equal(xr.open_zarr(tmp_path / "x.zarr")[drawn.name], drawn)


def test_demo():
    output = run("demo").stdout
    assert "d = 1,048,576" in output
    assert "True count 4, estimate 4" in output


@pytest.mark.skipif(sys.platform == "win32", reason="needs a pseudo-terminal")
def test_the_progress_bar_shows_only_on_a_terminal(store):
    import pty

    screen, terminal = pty.openpty()
    command = [*NPC_DASK, "gram", store, "-o", "gram.zarr", "--overwrite"]
    subprocess.run(command, stderr=terminal, check=True, env={**os.environ, "TERM": "xterm"})
    assert b"left" in os.read(screen, 100_000)
    assert b"left" not in subprocess.run(command, capture_output=True, check=True).stderr


def test_a_command_opens_its_data_once_and_plans_each_pass_once(store, monkeypatch):
    from npc_dask.engine.running import passes
    from npc_dask.sources import side_inputs

    opened, planned = Mock(wraps=side_inputs.open_source), Mock(wraps=passes.choose_route)
    monkeypatch.setattr(side_inputs, "open_source", opened)
    monkeypatch.setattr(passes, "choose_route", planned)
    pd.DataFrame({"sample": NAMES, "age": range(40)}).to_csv("l.csv", index=False)
    run("estimate", store, "--labels", "l.csv", "--scores", "s.csv", "--loadings", "l.zarr")
    assert (opened.call_count, planned.call_count) == (1, 2)


def test_advice_is_in_flags_for_the_command(store):
    assert "raise --max-components" in run("estimate", store, "--max-components", 0).stderr
    assert "give --sample-dim as" in run("estimate", store, "--sample-dim", "z", status=2).stderr
