"""The kept features as a list of names, which mask= and plink2 --extract take."""

import numpy as np
from numpy.typing import ArrayLike

from npc_dask.support.outputs import PathLike, check_output, whole_output

_SUFFIXES = (".txt", ".in")


def check_list_output(path: PathLike, *, overwrite: bool) -> None:
    check_output(path, overwrite=overwrite, suffixes=_SUFFIXES)


def write_list(path: PathLike, names: ArrayLike, mask: np.ndarray, *, overwrite: bool) -> list[str]:
    """One name per line. It returns any warning."""
    every = np.asarray(names)
    kept = [str(name) for name in every[mask].tolist()]
    with whole_output(path, overwrite=overwrite) as draft:
        draft.write_text("".join(f"{name}\n" for name in kept), "utf-8")
    listed = set(kept)
    shared = sum(str(name) in listed for name in every[~mask])
    warning = (
        f"{shared:,} of the features that were left out share a name with one in {path}, so that "
        "list would bring them back: make the names unique."
    )
    return [warning] if shared else []
