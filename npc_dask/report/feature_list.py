"""The kept features as a list of names, which mask= and plink2 --extract take."""

from typing import Any

import numpy as np

from npc_dask.support.outputs import PathLike, check_output, whole_output

_SUFFIXES = (".txt", ".in")


def check_list_output(path: PathLike, *, overwrite: bool) -> None:
    check_output(path, overwrite=overwrite, suffixes=_SUFFIXES)


def write_list(path: PathLike, names: Any, mask: np.ndarray, *, overwrite: bool) -> list[str]:
    """One name a line. It returns any doubt."""
    every = np.asarray(names)
    kept = [str(name) for name in every[mask].tolist()]
    with whole_output(path, overwrite=overwrite) as draft:
        draft.write_text("".join(f"{name}\n" for name in kept), "utf-8")
    listed = set(kept)
    shared = sum(str(name) in listed for name in every[~mask])
    doubt = (
        f"{shared:,} of the features that were left out share a name with one in {path}, so that "
        "list would bring them back: make the names unique."
    )
    return [doubt] if shared else []
