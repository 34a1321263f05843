"""A recording, split over TIFFs, to its denoised file under a memory budget.

    python benchmarks/denoising.py FOLDER [--gigabytes 5] [--memory 512MB] [--suffix tif]

FOLDER needs room for three times the recording. The exit status is 1 if the peak, above that of the
same command on a tiny recording, is over the budget, or if the film is no closer to the truth.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import tifffile

from npc_dask.engine.running.resources import parse_size
from npc_dask.sources.base import Request
from npc_dask.sources.dispatch import open_source

COMPONENTS, NOISE = 6, 40


def record(folder: Path, frames: int, side: int) -> np.ndarray:
    """Write the recording as three stacks of unequal length, and return its true last frame."""
    folder.mkdir()
    rng = np.random.default_rng(0)
    y, x = np.mgrid[0 : 1 : side * 1j, 0 : 1 : side * 1j].astype("f4")
    centres = rng.uniform(0.1, 0.9, (COMPONENTS, 2)).astype("f4")
    blobs = np.stack([60 * np.exp(-((y - v) ** 2 + (x - u) ** 2) / 0.01) for v, u in centres])
    for number, length in enumerate(np.diff([0, frames * 2 // 5, frames * 4 // 5, frames])):
        with tifffile.TiffWriter(folder / f"part{number}.tif", bigtiff=True) as writer:
            for light in rng.standard_normal((length, COMPONENTS), dtype="f4"):
                truth = 1000 + np.tensordot(light, blobs, 1)
                noise = NOISE * rng.standard_normal((side, side), dtype="f4")
                writer.write((truth + noise).round().astype("u2"), contiguous=True)
    return truth


def measured(*words: object) -> tuple[float, int]:
    """The seconds and the peak resident bytes of one command."""
    began = time.perf_counter()
    command = [sys.executable, "-m", "npc_dask", "estimate", *map(str, words)]
    process = subprocess.Popen(command, stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit("The command failed.")
    return time.perf_counter() - began, usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def last_frame(path: Path) -> np.ndarray:
    source = open_source(path, Request())
    box = [slice(0, size) for size in source.shape]
    is_nifti = "affine" in source.attrs
    box[-is_nifti] = slice(source.shape[-is_nifti] - 1, source.shape[-is_nifti])
    frame = source.data.read(tuple(box)).squeeze()
    return frame.T if is_nifti else frame


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--gigabytes", type=float, default=5)
    parser.add_argument("--memory", default="512MB")
    parser.add_argument("--suffix", default="tif")
    given = parser.parse_args()
    given.folder.mkdir(parents=True, exist_ok=True)
    frames = round(given.gigabytes * 1e9 / (2 * 1024**2))
    with tempfile.TemporaryDirectory(dir=given.folder) as name:
        folder = Path(name)
        flags = ("--method", "auto", "--memory", given.memory, "--scratch", folder)
        record(folder / "tiny", 40, 32)
        _, idle = measured(folder / "tiny", *flags, "--denoised", folder / f"0.{given.suffix}")
        truth, clean = record(folder / "film", frames, 1024), folder / f"clean.{given.suffix}"
        counting, _ = measured(folder / "film", *flags)
        seconds, peak = measured(folder / "film", *flags, "--denoised", clean)
        error = np.sqrt(np.mean((last_frame(clean) - truth) ** 2))
    print(f"{frames:,} frames of 1024 × 1024, {given.gigabytes:g} GB, to .{given.suffix}")
    print(f"time: {seconds:.0f} s, {seconds / counting:.1f} times that of the count alone")
    print(
        f"peak: {(peak - idle) / 1e6:.0f} MB of {given.memory}, above {idle / 1e6:.0f} MB at rest"
    )
    print(f"error: {error:.1f}, where the raw film's is {NOISE}")
    sys.exit(int(peak - idle > parse_size(given.memory) or not error < NOISE))


if __name__ == "__main__":
    main()
