"""A film of megapixel frames, stored one frame a chunk: how many patterns move in it?

    python examples/image_stack.py [FOLDER]

It writes the film and a report with the eigen-images to FOLDER. The report needs matplotlib.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
import zarr

import npc_dask

FRAMES, SIDE = 80, 1536
folder = Path(sys.argv[1] if len(sys.argv) > 1 else tempfile.mkdtemp())
rng = np.random.default_rng(1)

# Three blobs flicker on their own, under camera noise that hides them in any single frame.
y, x = np.mgrid[0 : 1 : SIDE * 1j, 0 : 1 : SIDE * 1j].astype(np.float32)
centres = [(0.3, 0.3, 30), (0.7, 0.4, 22), (0.5, 0.75, 16)]
blobs = np.stack([peak * np.exp(-((y - v) ** 2 + (x - u) ** 2) / 0.02) for v, u, peak in centres])
film = zarr.create_array(
    folder / "film.zarr",
    shape=(FRAMES, SIDE, SIDE),
    chunks=(1, SIDE, SIDE),
    dtype="uint8",
    dimension_names=("frame", "y", "x"),
)
for frame, brightness in enumerate(rng.standard_normal((FRAMES, 3), dtype=np.float32)):
    noise = 20 * rng.standard_normal((SIDE, SIDE), dtype=np.float32)
    film[frame] = (128 + np.tensordot(brightness, blobs, 1) + noise).clip(0, 255)

# The budget is smaller than the film, so the plan regroups it through scratch space.
print(npc_dask.plan(film, memory="150MB"))
result = npc_dask.estimate(film, memory="150MB")
print(result)

eigen_images = npc_dask.loadings(film, result, memory="500MB")
result.to_html(folder / "report.html", loadings=eigen_images)
print(f"The report is {folder / 'report.html'}")
