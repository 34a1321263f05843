"""What Windows and macOS do differently, as far as Linux can be made to do the same."""

import ntpath
import os
import sys
import tomllib
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import tifffile
from packaging.requirements import Requirement
from typer.testing import CliRunner

import npc_dask
from npc_dask.cli import app
from npc_dask.errors import require
from npc_dask.sources.files import locations
from npc_dask.sources.files.locations import Location
from npc_dask.support.advice import advice_in_flags, spelled
from npc_dask.support.outputs import check_not_an_input, destination
from tests.processes import ROOT
from tests.random_inputs import genotypes, write_bed
from tests.reference import assert_is_gram_of, spiked, write_zarr

FILM = spiked(12, (8, 9))


@pytest.fixture
def drive(monkeypatch):
    """Paths are made absolute by Windows' rules, and C: is a folder in the current one."""
    monkeypatch.setattr(locations, "os", SimpleNamespace(**vars(os) | {"path": ntpath}))
    (folder := Path("C:", "my data [2024]")).mkdir(parents=True)
    return folder


@pytest.mark.parametrize(
    ("given", "name", "beside"),
    [
        (r"C:\study\a.bed", "a.bed", "C:/study/b"),
        (r"C:\a.bed", "a.bed", "C:/b"),
        ("C://study//a.bed", "a.bed", "C:/study/b"),
        ("C:\\study\\a.zarr\\", "a.zarr", "C:/study/b"),
        (r"\\server\share\a.bed", "a.bed", "//server/share/b"),
        ("file:///C:/study/a.bed", "a.bed", "C:/study/b"),
        (r"zip://a.npy::C:\study\x.zip", "a.npy", "zip://b::file://C:/study/x.zip"),
    ],
)
def test_a_windows_path_has_a_name_and_neighbours(drive, given, name, beside):
    location = Location.of(given)
    assert (location.name, location.with_name("b").path) == (name, beside)


def test_file_sets_globs_folders_and_side_files_on_a_drive(drive):
    here, calls = r"C:\my data [2024]", genotypes(12, 300)
    write_bed(drive / "a.bed", calls)
    assert_is_gram_of(npc_dask.compute_gram(rf"{here}\a.bed"), calls)
    assert_is_gram_of(npc_dask.compute_gram(rf"{here}\a"), calls)
    (drive / "film").mkdir()
    for index, frame in enumerate(FILM):
        tifffile.imwrite(drive / "film" / f"f{index}.tif", frame)
    (drive / "film" / "._f0.tif").write_bytes(b"macOS leaves these on other systems' disks")
    gram = npc_dask.compute_gram(rf"{here}\fil*\*.tif")
    assert_is_gram_of(gram, FILM)
    assert gram.samples[10] == "f10.tif"
    mask = FILM[0] > 0
    np.savez(drive / "m.npz", sea=mask, land=~mask)
    gram = npc_dask.compute_gram(rf"{here}\film", mask=f"{drive}/m.npz:sea")
    assert_is_gram_of(gram, FILM, mask=mask)


def test_outputs_and_advice_leave_a_drive_alone():
    assert destination("C://study/r.zarr") == "C://study/r.zarr"
    assert destination("file:///C:/study/r.zarr") == "C:/study/r.zarr"
    with advice_in_flags({"min_maf"}):
        assert spelled(r"C:\min_maf\a: lower min_maf=") == r"C:\min_maf\a: lower --min-maf"


def test_an_input_under_another_spelling_is_not_replaced():
    """A hard link is to Linux what another case is to macOS: a second name of one file."""
    Path("data.nc").touch()
    os.link("data.nc", "DATA.nc")
    with pytest.raises(npc_dask.NpcError, match="would change the input"):
        check_not_an_input("DATA.nc", ["data.nc"])


@pytest.mark.parametrize("code_page", ["cp1252", "ascii"])
def test_redirected_output_in_a_code_page(code_page):
    def run(line):
        outcome = CliRunner(code_page).invoke(app, line.split(), catch_exceptions=False)
        assert outcome.exit_code == 0, outcome.output
        return outcome.stdout_bytes

    people = [f"Łukasz{index}" for index in range(30)]
    write_bed("a.bed", genotypes(30, 400), iid=people)
    for suffix in ("bed", "bim", "fam"):
        Path(f"a.{suffix}").rename(f"数据.{suffix}")
    assert b"components" in run("estimate 数据.bed --ld-prune 0.5 --loadings l.zarr")
    assert b"--scale" in run("estimate --help")
    assert run("project 数据.bed --loadings l.zarr").decode().count("Łukasz") >= 30


def test_a_file_that_another_program_holds_open(monkeypatch):
    def refuse(self, target):
        raise PermissionError(13, "Access is denied")

    Path("g.nc").write_text("old")
    gram = npc_dask.compute_gram(write_zarr("x.zarr", FILM, FILM.shape))
    monkeypatch.setattr(Path, "replace", refuse)
    with pytest.raises(npc_dask.NpcError, match="close any program that has it open"):
        gram.save("g.nc", overwrite=True)
    assert Path("g.nc").read_text() == "old"
    assert not list(Path().glob(".partial*"))


def test_scratch_files_without_the_calls_that_windows_lacks(monkeypatch):
    for name in ("preadv", "pwritev", "pread", "pwrite"):
        monkeypatch.delattr(os, name)
    np.savetxt("x.csv", x := spiked(12, (500,)).T, delimiter=",")
    assert_is_gram_of(npc_dask.compute_gram("x.csv", threads=2), x.T)


def test_windows_installs_all_but_what_has_no_wheel_there(monkeypatch):
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    needs = [
        Requirement(one) for extra in project["optional-dependencies"].values() for one in extra
    ]
    left_out = {
        system: {
            n.name for n in needs if n.marker and not n.marker.evaluate({"sys_platform": system})
        }
        for system in ("win32", "darwin")
    }
    assert left_out == {"win32": {"cyvcf2", "pgenlib"}, "darwin": set()}
    with monkeypatch.context() as patch:
        patch.setitem(sys.modules, "pgenlib", None)
        patch.setattr(sys, "platform", "win32")
        with pytest.raises(npc_dask.NpcError, match="plink2 --make-bed"):
            require("pgenlib", "Reading .pgen files")
