"""Imports run one way: see docs/architecture.md."""

import ast

import pytest

from tests.processes import ROOT

EVERYONE = {"errors", "labels", "sizes", "version"}
FILES = {"dask", "distributed", "zarr", "xarray", "fsspec", "pathlib"}


def imports_of(package):
    for path in (ROOT / "npc_dask" / package).glob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                yield from (alias.name for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                yield from (f"{node.module}.{alias.name}" for alias in node.names)


@pytest.mark.parametrize(
    ("package", "allowed"),
    [
        ("sources", ["sources"]),
        ("engine", ["engine", "sources.base", "sources.view"]),
        ("stats", ["stats"]),
        (
            "report",
            ["report", "stats", "result", "stability", "gram", "origin", "plans", "outputs"],
        ),
    ],
)
def test_a_layer_knows_only_what_it_may(package, allowed):
    own = {name for name in imports_of(package) if name.startswith("npc_dask.")}
    prefixes = tuple(f"npc_dask.{name}." for name in (*allowed, *EVERYONE))
    assert own
    assert [name for name in own if not f"{name}.".startswith(prefixes)] == []


def test_statistics_know_nothing_of_dask_or_files():
    assert not {name.partition(".")[0] for name in imports_of("stats")} & FILES
