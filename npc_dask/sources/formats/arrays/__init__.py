"""Plain, sparse and labelled arrays, in memory or in NumPy's files."""

from npc_dask.sources.files.probe import ZIP_MAGIC
from npc_dask.sources.formats.entry import Format

FORMATS = (
    Format(
        name="NumPy .npy",
        magic=(b"\x93NUMPY",),
        suffixes=(".npy",),
        open=f"{__name__}.numpy_files:npy_source",
    ),
    Format(
        name="NumPy .npz",
        recognise=lambda probe: any(name.endswith(".npy") for name in probe.zip_members),
        suffixes=(".npz",),
        priority=-2,  # any other zip file may hold an array too
        open=f"{__name__}.numpy_files:npz_source",
    ),
    Format(
        name="pickle",
        suffixes=(".pkl", ".pickle"),
        refusal="{path} is a pickle, which can run code and is never read: save it as .npy "
        "or Zarr.",
    ),
    Format(
        name="damaged zip",
        guess=lambda probe: (
            probe.head.startswith(ZIP_MAGIC) and not (probe.zip_members or probe.is_compressed)
        ),
        refusal="Cannot read {path} as a zip file: it seems truncated or damaged, so copy or "
        "write it again.",
    ),
)
