"""A simulated calcium recording: the film is closest to the truth at the recommended count.

python examples/denoising.py
"""

import numpy as np

import npc_dask

FRAMES, SIDE, CELLS = 300, 96, 8
rng = np.random.default_rng(2)

# Each cell fires now and then, and its light decays. The camera counts photons.
y, x = np.mgrid[:SIDE, :SIDE]
centres = rng.uniform(12, SIDE - 12, (CELLS, 2))
cells = np.stack([np.exp(-((y - v) ** 2 + (x - u) ** 2) / 60) for v, u in centres])
spikes = rng.random((CELLS, FRAMES)) < 0.05
light = np.stack([np.convolve(train, 0.85 ** np.arange(30))[:FRAMES] for train in spikes])
truth = 20 + 25 * np.tensordot(light.T, cells, 1)
film = rng.poisson(truth).astype("uint16")

result = npc_dask.estimate(film, scale="poisson", method="auto")
count = result.n_components
print(f"{CELLS} cells, and {count} components are recommended.")

errors = {}
for kept in (count // 2, count, 2 * count):
    denoised = npc_dask.reconstruct(film, result, kept).to_numpy()
    errors[kept] = np.sqrt(np.mean((denoised - truth) ** 2))
    print(f"With {kept:2} components, the error is {errors[kept]:.2f} photons a pixel.")
print(f"The raw film's is {np.sqrt(np.mean((film - truth) ** 2)):.2f}.")
print(f"The film is closest to the truth with {min(errors, key=errors.__getitem__)} components.")
