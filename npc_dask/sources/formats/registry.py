"""Every format: those of the families in this folder, and those of installed packages.

A format is one `entry.Format`. Detection, the list of known formats in messages, and the test of
the table in docs/inputs.md all follow from it.

**To add one here,** append it to ``FORMATS`` in its family's ``__init__.py``; a new folder with
such a tuple is found by itself. That module is imported for every file, so it imports nothing
heavy and names its opener as text. Add the format's row to docs/inputs.md, unless it is a refusal.

**To add one from another package,** declare a `Format`, or a list of them, as an entry point::

    # pyproject.toml
    [project.entry-points."npc_dask.formats"]
    spectra = "my_package.formats:SPECTRA"

    # my_package/formats.py
    from npc_dask.sources.formats.entry import Format

    SPECTRA = Format(name="Spectra", magic=(b"SPEC",), open="my_package.reader:open_spectra")

``open_spectra(location, request)`` finds the path or URL in ``location.path``. It returns an
xarray, Dask, NumPy or pandas object, which is read as if the user had given it.

**Precedence.** The first kind of evidence that any format has decides:

1. `recognise`, which may look at the text, inside an HDF5 or zip file, or into a folder;
2. `magic`;
3. `suffixes`;
4. `guess`.

Within a kind, the higher `priority` wins, then a plug-in, then the family that is first in the
alphabet, then the order of its tuple. So a convention inside HDF5 uses `recognise`, and plain HDF5
`magic`. Only `recognise` is asked about a folder; one that no format claims stands for its
commonest kind of file among all `in_folders`. A Zarr store, whether folder, zip or object, goes to
the first format whose `in_zarr` holds.
"""

from __future__ import annotations

import importlib
import pkgutil
import warnings
from collections.abc import Iterator
from functools import cache
from importlib.metadata import entry_points
from pathlib import Path

from npc_dask.errors import NpcWarning
from npc_dask.sources.formats.entry import Format

ENTRY_POINTS = "npc_dask.formats"


@cache
def all_formats() -> tuple[Format, ...]:
    """In the order in which they are asked."""
    return tuple(sorted((*_plugged_in(), *built_in_formats()), key=lambda one: -one.priority))


def built_in_formats() -> Iterator[Format]:
    for module in pkgutil.iter_modules([str(Path(__file__).parent)]):
        if module.ispkg:
            yield from getattr(
                importlib.import_module(f".{module.name}", __package__), "FORMATS", ()
            )


def _plugged_in() -> Iterator[Format]:
    for point in sorted(entry_points(group=ENTRY_POINTS), key=lambda point: point.name):
        try:
            declared = point.load()
            formats = list(declared) if isinstance(declared, list | tuple) else [declared]
            if not all(isinstance(one, Format) for one in formats):
                raise TypeError(f"{point.value} is not a Format")
        except Exception as error:  # a broken plug-in must not stop other formats from opening
            warnings.warn(
                f"The format plug-in {point.name!r} cannot be loaded ({error}): update or "
                "uninstall its package.",
                NpcWarning,
                stacklevel=2,
            )
        else:
            yield from formats
