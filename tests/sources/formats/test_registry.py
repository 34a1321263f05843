"""A format is one entry: built in, or from another package."""

import gzip
import pkgutil
import re
import sys
import zipfile
from pathlib import Path

import h5py
import numpy as np
import pytest
import zarr
from numpy.testing import assert_allclose

import npc_dask
from npc_dask.errors import InputError, NpcError, NpcWarning
from npc_dask.sources.formats import recognition, registry
from npc_dask.sources.formats.entry import Format

MATRIX = np.random.default_rng(0).normal(size=(10, 30))
PLUG_IN = """
import numpy as np
from npc_dask.sources.formats.entry import Format

def open_spectra(location, request):
    return np.fromfile(location.path, offset=4).reshape(10, -1)

FORMATS = [
    Format(name="Spectra", magic=(b"SPEC",), open=open_spectra),
    Format(name="Cubes", suffixes=(".cube",), install=("cube-io",), open="cube_io:read"),
]
"""


@pytest.fixture
def install(tmp_path, monkeypatch):
    def with_entry_point(target):
        info = tmp_path / "site" / "spectra-1.0.dist-info"
        info.mkdir(parents=True)
        (info / "METADATA").write_text("Metadata-Version: 2.1\nName: spectra\nVersion: 1.0\n")
        (info / "entry_points.txt").write_text(f"[npc_dask.formats]\nspectra = {target}\n")
        (info.parent / "spectra_formats.py").write_text(PLUG_IN)
        monkeypatch.syspath_prepend(info.parent)
        registry.all_formats.cache_clear()

    yield with_entry_point
    sys.modules.pop("spectra_formats", None)
    registry.all_formats.cache_clear()


@pytest.fixture
def declare(monkeypatch):
    """Add formats after the built-in ones, so that only their evidence can put them first."""

    def add(*formats):
        ranked = sorted((*registry.all_formats(), *formats), key=lambda one: -one.priority)
        monkeypatch.setattr(recognition, "all_formats", lambda: ranked)

    return add


def refused(name, **evidence):
    return Format(name=name, refusal=f"{{path}} is {name}.", **evidence)


def test_the_manual_lists_every_format_and_what_to_install():
    manual = (Path(__file__).parents[3] / "docs" / "inputs.md").read_text()
    table = re.search(r"^\| format \|.*\n.*\n((?:\|.*\n)+)", manual, re.MULTILINE)[1]
    rows = [[cell.strip(" `") for cell in line.split("|")[1:-1]] for line in table.splitlines()]
    listed = {row[0]: tuple(row[-1].split()) for row in rows if row[0] != "objects"}
    assert listed == {
        one.name: one.install for one in registry.built_in_formats() if not one.refusal
    }


def test_every_hook_that_is_named_exists():
    hooks = ("recognise", "guess", "open", "in_zarr", "open_zarr", "join")
    named = [getattr(one, hook) for one in registry.built_in_formats() for hook in hooks]
    functions = [pkgutil.resolve_name(name) for name in named if isinstance(name, str)]
    assert functions
    assert all(map(callable, functions))


def test_an_installed_package_adds_formats(tmp_path, install, describe):
    path = tmp_path / "run.xyz"
    path.write_bytes(b"SPEC" + MATRIX.tobytes())
    install("spectra_formats:FORMATS")
    centered = MATRIX - MATRIX.mean(axis=0)
    assert_allclose(npc_dask.compute_gram(path).matrix, centered @ centered.T / 30, atol=1e-12)
    assert describe(path).name == str(path)
    path.write_bytes(b"\0what")
    with pytest.raises(InputError, match=r"not known: .*Spectra"):
        describe(path)
    with pytest.raises(NpcError, match="pip install cube-io"):
        describe(path.rename(tmp_path / "run.cube"))


@pytest.mark.parametrize("target", ["spectra_formats:absent", "spectra_formats:open_spectra"])
def test_a_broken_plug_in_is_named_and_stops_nothing(tmp_path, install, describe, target):
    np.save(tmp_path / "x.npy", MATRIX)
    install(target)
    with pytest.warns(NpcWarning, match="'spectra' cannot be loaded"):
        assert describe(tmp_path / "x.npy").shape == MATRIX.shape


def test_stronger_evidence_wins(tmp_path, declare, describe):
    path = tmp_path / "x.abc.gz"
    path.write_bytes(gzip.compress("gène\t1\n".encode("utf-16")))
    for stronger in (
        refused("guessed", guess=lambda probe: True, priority=9),
        refused("named", suffixes=(".abc",)),
        refused("marked", magic=(b"\xff\xfe",)),
        refused("read", recognise=lambda probe: probe.text.startswith("gène\t")),
        refused("preferred", recognise=lambda probe: True, priority=1),
    ):
        declare(*(set(recognition.all_formats()) - set(registry.all_formats())), stronger)
        with pytest.raises(InputError, match=f"x.abc.gz is {stronger.name}"):
            describe(path)


def test_a_convention_outranks_its_container(tmp_path, declare, describe):
    with h5py.File(tmp_path / "x.h5", "w", userblock_size=512) as file:
        file["odd"] = MATRIX
    with zipfile.ZipFile(tmp_path / "x.npz", "w") as archive:
        archive.writestr("odd", "")
    group = zarr.open_group(tmp_path / "x.zarr", mode="w", attributes={"odd": 1})
    (tmp_path / "folder").mkdir()
    (tmp_path / "folder" / "odd").touch()

    def is_odd(probe):
        return probe.holds("odd") or "odd" in probe.zip_members or "odd" in (probe.hdf5 or ())

    declare(refused("odd", recognise=is_odd, in_zarr=lambda node: "odd" in node.attrs))
    for data in (*(tmp_path / name for name in ("x.h5", "x.npz", "x.zarr", "folder")), group):
        with pytest.raises(InputError, match="is odd"):
            describe(data)


def test_companions_folders_and_joining(tmp_path, declare, describe, contents):
    def join(locations, request, name):
        return np.stack([np.fromfile(location.path) for location in locations])

    declare(
        Format(
            name="rows",
            suffixes=(".row",),
            companions=(".about",),
            in_folders=((".row",),),
            open=lambda location, request: join([location], request, ""),
            join=join,
        )
    )
    for index, row in enumerate(MATRIX):
        row.tofile(tmp_path / f"{index}.row")
        (tmp_path / f"{index}.about").touch()
    assert_allclose(contents(describe(tmp_path)), MATRIX)
    for name in ("3", "3.about", "3.row"):
        assert_allclose(contents(describe(tmp_path / name)), MATRIX[3:4])
