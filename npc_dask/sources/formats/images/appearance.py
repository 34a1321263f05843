"""An image as it is meant to be seen: upright, and missing where it shows nothing."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from npc_dask.sources.base import Reader, Source, dtype_with_nan
from npc_dask.sources.decoding import Encoding, unpack
from npc_dask.sources.views.parts import Wrapper, arrange
from npc_dask.support.boxes import Box, chunk_starts, shape_of

ALPHA = "alpha"
"""An attribute of images whose last colour is declared as alpha: whether that can be believed."""

# By the orientation of TIFF and EXIF: the stored axes to reverse, and whether to swap them then.
_TURNS = {
    2: ("x", False),
    3: ("yx", False),
    4: ("y", False),
    5: ("", True),
    6: ("y", True),
    7: ("yx", True),
    8: ("x", True),
}


def upright(image: Source, orientation: object) -> Source:
    if orientation not in _TURNS or not {"y", "x"} <= set(image.dims):
        return image
    reversed_dims, is_swapped = _TURNS[orientation]
    sizes = {axis: image.shape[axis] for axis in map(image.dims.index, reversed_dims)}
    chunks = image.chunks and tuple(
        np.diff([*chunk_starts(chunk, sizes[axis]), sizes[axis]])[::-1].tolist()
        if axis in sizes
        else chunk
        for axis, chunk in enumerate(image.chunks)
    )
    flips = {
        dim: range(image.sizes[dim])[::-1] for dim in image.geometry.space if dim in reversed_dims
    }
    turned = replace(
        image,
        data=_Reversed(image.data, sizes),
        chunks=chunks,
        geometry=image.geometry.part(flips),
        notes=(*image.notes, "Pictures were turned upright, as their orientation tag says."),
    )
    if not is_swapped:
        return turned
    other = {"y": "x", "x": "y"}
    axes = {other.get(dim, dim): axis for dim, axis in turned.geometry.axes.items()}
    swapped = arrange(turned, [other.get(dim, dim) for dim in image.dims])
    return replace(swapped, dims=image.dims, geometry=replace(image.geometry, axes=axes))


def without_alpha(image: Source) -> Source:
    """Alpha measures nothing, and what lies under a transparent pixel is arbitrary."""
    axis = image.dims.index("color")
    colors = image.shape[axis] - 1
    clear = replace(
        image,
        data=_Transparent(image.data, axis, colors),
        shape=(*image.shape[:axis], colors, *image.shape[axis + 1 :]),
        dtype=dtype_with_nan(image.dtype),
        chunks=image.chunks and (*image.chunks[:axis], colors, *image.chunks[axis + 1 :]),
        attrs={key: value for key, value in image.attrs.items() if key != ALPHA},
        notes=(*image.notes, "Alpha is left out, and wholly transparent pixels are missing."),
    )
    return clear if colors > 1 else arrange(clear, [dim for dim in image.dims if dim != "color"])


def with_alpha_settled(image: Source, *, is_odd: bool = False) -> Source:
    """Writers of TIFF call any fourth channel alpha. `is_odd`: other pictures do without it."""
    if ALPHA not in image.attrs:
        return image
    if image.attrs[ALPHA] or is_odd:
        return without_alpha(image)
    note = (
        "The last channel along 'color' is marked as alpha, and was read as data: if it is "
        "transparency, leave it out with select=."
    )
    return replace(image, notes=(*image.notes, note))


def masked(image: Source, mask: Source) -> Source:
    """With missing values where the mask, which has some of the image's axes, is 0."""
    axes = [image.dims.index(dim) for dim in mask.dims]
    reader = _Masked(image.data, mask.data, axes)
    note = "Pixels outside the raster's own mask are missing."
    return replace(
        image, data=reader, dtype=dtype_with_nan(image.dtype), notes=(*image.notes, note)
    )


def decoded_by_band(image: Source, encodings: Sequence[Encoding]) -> Source:
    if len(set(encodings)) == 1:
        return replace(image, encoding=encodings[0])
    reader = _ByBand(image.data, image.dims.index("color"), encodings)
    return replace(image, data=reader, dtype=np.dtype(np.float64))


class _Reversed(Wrapper):
    def __init__(self, inner: Reader, sizes: dict[int, int]) -> None:
        super().__init__(inner)
        self.sizes = sizes

    def inner_box(self, box: Box) -> Box:
        return tuple(
            slice(size - part.stop, size - part.start) if (size := self.sizes.get(axis)) else part
            for axis, part in enumerate(box)
        )

    def read(self, box: Box) -> np.ndarray:
        return np.flip(self.inner.read(self.inner_box(box)), tuple(self.sizes))


class _Transparent(Wrapper):
    def __init__(self, inner: Reader, axis: int, colors: int) -> None:
        super().__init__(inner)
        self.axis, self.colors = axis, colors
        self.workspace += 2

    def inner_box(self, box: Box) -> Box:
        return (*box[: self.axis], slice(0, self.colors + 1), *box[self.axis + 1 :])

    def read(self, box: Box) -> np.ndarray:
        stored, before = self.inner.read(self.inner_box(box)), (slice(None),) * self.axis
        return _blanked(stored[(*before, box[self.axis])], stored[(*before, slice(-1, None))])


@dataclass
class _Masked(Reader):
    image: Reader
    mask: Reader
    axes: list[int]

    def __post_init__(self) -> None:
        self.workspace = 1 + self.image.workspace + self.mask.workspace

    def rests_on(self) -> Iterable[Reader]:
        return [self.image, self.mask]

    def read(self, box: Box) -> np.ndarray:
        shown = self.mask.read(tuple(box[axis] for axis in self.axes))
        shape = [size if axis in self.axes else 1 for axis, size in enumerate(shape_of(box))]
        return _blanked(self.image.read(box), shown.reshape(shape))


class _ByBand(Wrapper):
    def __init__(self, inner: Reader, axis: int, encodings: Sequence[Encoding]) -> None:
        super().__init__(inner)
        self.axis, self.encodings = axis, encodings
        self.workspace += 1

    def read(self, box: Box) -> np.ndarray:
        stored = np.moveaxis(self.inner.read(box), self.axis, 0)
        values = np.empty(stored.shape)
        for band, encoding, out in zip(stored, self.encodings[box[self.axis]], values, strict=True):
            unpack(band, encoding, out)
        return np.moveaxis(values, 0, self.axis)


def _blanked(stored: np.ndarray, shown: np.ndarray) -> np.ndarray:
    values = stored.astype(dtype_with_nan(stored.dtype))
    np.copyto(values, np.nan, where=shown == 0)
    return values
