"""macOS lets a process hold 256 files open. Data in more files than that must still be read."""

import gzip
from pathlib import Path

import nibabel
import numpy as np
import psutil
import pytest
import xarray as xr
from PIL import Image

import npc_dask
from tests.random_inputs import genotypes, write_bed
from tests.reference import assert_is_gram_of

resource = pytest.importorskip("resource")

FILES, SPARE = 45, 30
FILM = np.random.default_rng(0).integers(0, 255, (FILES, 4, 5, 6), dtype="uint8")
CALLS = genotypes(10, 4 * FILES)


def write_vcf(name, index):
    lines = [
        "##fileformat=VCFv4.2",
        "#CHROM POS ID REF ALT QUAL FILTER INFO FORMAT a b c d e f g h i j",
    ]
    for at in range(4 * index, 4 * index + 4):
        cells = np.array(["0/0", "0/1", "1/1"])[CALLS[:, at].astype(int)]
        lines.append(f"1 {at + 1} v{at} G A . . . GT {' '.join(cells)}")
    Path(name).write_bytes(gzip.compress("\n".join([*lines, ""]).replace(" ", "\t").encode()))


def write(name, index):
    frame, at = FILM[index], np.arange(4 * index, 4 * index + 4)
    if name.endswith(".png"):
        Image.fromarray(frame.reshape(20, 6)).save(name)
    elif name.endswith(".nii.gz"):
        nibabel.Nifti1Image(frame, np.eye(4)).to_filename(name)
    elif name.endswith(".nc"):
        xr.DataArray(frame[None], dims=("time", "z", "y", "x"), name="v").to_netcdf(name)
    elif name.endswith(".tsv"):
        Path(name).write_text("".join(f"g{j}\t{value}\n" for j, value in enumerate(frame.flat)))
    elif name.endswith(".bed"):
        write_bed(name, CALLS[:, at], sid=[f"v{j}" for j in at], bp_position=at + 1)
    else:
        write_vcf(name, index)


@pytest.mark.parametrize("suffix", ["png", "nii.gz", "nc", "tsv", "bed", "vcf.gz"])
def test_more_files_than_may_be_open(suffix):
    for index in range(FILES):
        write(f"part{index}.{suffix}", index)
    before = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (psutil.Process().num_fds() + SPARE, before[1]))
    try:
        gram = npc_dask.compute_gram(f"part*.{suffix}", threads=2)
    finally:
        resource.setrlimit(resource.RLIMIT_NOFILE, before)
    assert_is_gram_of(gram, CALLS if suffix in ("bed", "vcf.gz") else FILM)
