"""Pictures of the first loadings, from one pass that keeps only what a screen can show."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass
from math import ceil
from typing import TYPE_CHECKING

import numpy as np

from npc_dask.errors import InputError
from npc_dask.report.drawing import canvas
from npc_dask.report.drawing.canvas import COLORS, LITERAL, PALE
from npc_dask.report.drawing.regions import binned, binned_squares, region_notes
from npc_dask.support.labels import by_pixel_index

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

MAX_COMPONENTS, MAX_CHANNELS, MAX_PIXELS, MAX_BINS = 6, 4, 400, 1000
LATITUDES = {"lat", "latitude", "nav_lat", "rlat"}
LONGITUDES = {"lon", "longitude", "nav_lon", "rlon"}
CHANNELS = {"c", "channel", "channels", "band", "bands"}
VERTICAL = LATITUDES | {"y", "height", "yspace"}
HORIZONTAL = LONGITUDES | {"x", "width", "xspace"}
HOW_TO_GET = (
    "The eigen-images or maps take a second pass over the data. To see them here, add --loadings "
    "maps.zarr to the command, or give to_html what npc_dask.loadings returns."
)


@dataclass(frozen=True)
class Preview:
    """A few loadings, small enough to draw."""

    values: xr.DataArray
    """Component × channel × (rows × columns of an image, or lowest and highest × bins)."""
    channels: list[str]
    is_image: bool
    notes: list[str]
    """Sentences on what is not shown."""
    regions: list[str]
    """Sentences on the components that sit in one region."""

    @property
    def figure_size(self) -> tuple[float, float]:
        if not self.is_image:
            return 6.0, 0.6 + 1.4 * len(self.channels)
        rows, columns = self.values.shape[-2:]
        return 0.9 + 2.7 * len(self.channels), 0.8 + 2.2 * min(max(rows / columns, 0.5), 1.4)

    def draw(self, figure: Figure, index: int) -> None:
        """One component, with a panel for each channel, all on one scale."""
        component = self.values[index]
        limit = _color_limit(component.to_numpy())
        shape = (1, len(self.channels)) if self.is_image else (len(self.channels), 1)
        panels = figure.subplots(*shape, squeeze=False, sharex=True, sharey=True).ravel()
        for ax, values, channel in zip(panels, component, self.channels, strict=True):
            if self.is_image:
                _draw_image(ax, values, limit)
            else:
                _draw_line(ax, values)
            canvas.set_title(ax, f"PC{component['component'].item()}{channel}")
            ax.tick_params(labelsize="small")
            ax.label_outer()
        if self.is_image:
            bar = figure.colorbar(panels[0].collections[0], ax=panels, shrink=0.8, extend="both")
            bar.ax.tick_params(labelsize="small")


def check_loadings(loadings: object) -> None:
    if name := next(iter(getattr(loadings, "data_vars", ())), None):
        raise InputError(f"loadings is a Dataset: give one variable, such as loadings[{name!r}].")
    if "component" not in getattr(loadings, "dims", ()) or getattr(loadings, "ndim", 0) < 2:
        raise InputError("loadings must be component × features: give npc_dask.loadings(...).")


def preview(loadings: xr.DataArray) -> Preview:
    """Choose lazily what to show, and compute that once."""
    import xarray as xr

    array, notes = by_pixel_index(loadings).isel(component=slice(MAX_COMPONENTS)), []
    if (total := loadings.sizes["component"]) > MAX_COMPONENTS:
        notes.append(f"The first {MAX_COMPONENTS} of {total:,} components are shown.")
    if "component" not in array.coords:
        array = array.assign_coords(component=1 + np.arange(array.sizes["component"]))
    shown, channel = _layout(array)
    whole, is_placed = array, len(shown) == 2 or "chromosome" in array.coords
    wanted = {*array.dims, *(name for name in array.coords if _is(name, LATITUDES)), "chromosome"}
    array = array.drop_vars([name for name in array.coords if name not in wanted])
    for dim, size in dict(array.sizes).items():
        if dim not in ("component", channel, *shown):
            if size > 1:
                notes.append(f"This is the middle slice, {_place(array, dim, size // 2)}.")
            array = array.isel({dim: size // 2}, drop=True)
    if channel is None:
        array, channel, channels = array.expand_dims("_channel"), "_channel", [""]
    else:
        if (size := array.sizes[channel]) > MAX_CHANNELS:
            notes.append(f"The first {MAX_CHANNELS} of {size:,} along {channel!r} are shown.")
        array = array.isel({channel: slice(MAX_CHANNELS)})
        channels = [f", {_place(array, channel, at)}" for at in range(array.sizes[channel])]
    array = array.transpose("component", channel, *shown)
    small = _thinned(array, notes) if len(shown) == 2 else _envelope(array, notes)
    if not is_placed:
        return Preview(small.compute(), channels, False, notes, [])
    sums = binned_squares(whole, shown)
    apart = [f"_{axis}" for axis in range(sums.ndim)]
    both = xr.Dataset({"_small": small, "_sums": (apart, sums.data)}).compute()
    regions = region_notes(sums.copy(data=both["_sums"].data), whole)
    return Preview(both["_small"], channels, len(shown) == 2, notes, regions)


def _is(name: Hashable, names: set[str]) -> bool:
    return str(name).lower() in names


def _layout(array: xr.DataArray) -> tuple[list[Hashable], Hashable | None]:
    """The one or two dimensions to draw, rows first, and the one that gets one panel per value."""
    sizes = {dim: size for dim, size in array.sizes.items() if dim != "component"}
    named = [dim for names in (VERTICAL, HORIZONTAL) for dim in sizes if _is(dim, names)]
    long = [dim for dim in sizes if sizes[dim] > MAX_CHANNELS and not _is(dim, CHANNELS)]
    if len(named) == 2 and all(sizes[dim] > 1 for dim in named):
        shown = named
    else:
        shown = long[-2:] or [max(sizes, key=sizes.__getitem__)]
    few = [dim for dim in sizes if dim not in (*shown, *long) and sizes[dim] > 1]
    return shown, max(few, key=lambda dim: _is(dim, CHANNELS), default=None)


def _place(array: xr.DataArray, dim: Hashable, index: int) -> str:
    label = array[dim].to_index()[index] if dim in array.coords else index
    return f"{canvas.short(dim, 12)} = {canvas.short(label, 20)}"


def _positions(array: xr.DataArray, dim: Hashable, picks: np.ndarray) -> np.ndarray:
    """The dimension's own coordinate where it can serve as an axis, else the plain positions."""
    if dim in array.coords and array[dim].dtype.kind in "iuf":
        values = array[dim].to_numpy()[picks].astype(float)
        values = np.unwrap(values, period=360) if _is(dim, LONGITUDES) else values
        if (np.diff(values) > 0).all() or (np.diff(values) < 0).all():
            return values
    return picks


def _thinned(array: xr.DataArray, notes: list[str]) -> xr.DataArray:
    steps = {dim: ceil(array.sizes[dim] / MAX_PIXELS) for dim in array.dims[-2:]}
    if max(steps.values()) > 1:
        notes.append("One value in each block of {:,} × {:,} is drawn.".format(*steps.values()))
    places = {
        dim: _positions(array, dim, np.arange(0, array.sizes[dim], step))
        for dim, step in steps.items()
    }
    return array.thin(steps).assign_coords(places)


def _envelope(array: xr.DataArray, notes: list[str]) -> xr.DataArray:
    """The lowest and highest value of each run of features: thinning would miss the peaks."""
    import xarray as xr

    dim = array.dims[-1]
    step = ceil(array.sizes[dim] / MAX_BINS)
    if step > 1:
        notes.append(f"The band spans the loadings of each run of up to {step:,} features.")
    ends = [binned(array.variable, {dim: step}, pick) for pick in (np.fmin, np.fmax)]
    bounds = xr.concat(ends, "_bound").transpose(..., "_bound", dim)
    starts = bounds[dim].to_numpy()
    labels = array.isel({dim: starts}).assign_coords({dim: _positions(array, dim, starts)})
    return bounds.assign_coords(labels.coords)


def _color_limit(values: np.ndarray) -> float:
    """Just short of the extremes, so that one hot pixel does not wash out the rest."""
    sizes = np.abs(values[np.abs(values) > 0])
    return float(np.percentile(sizes, 99.5)) if sizes.size else 1.0


def _draw_image(ax: Axes, image: xr.DataArray, limit: float) -> None:
    vertical, horizontal = image.dims
    y, x = image[vertical].to_numpy(), image[horizontal].to_numpy()
    ax.set_facecolor(PALE)  # shows through where features were left out
    mesh = ax.pcolormesh(x, y, image.to_numpy(), shading="nearest", cmap="RdBu_r", rasterized=True)
    mesh.set_clim(-limit, limit)
    ax.yaxis.set_inverted(_first_row_on_top(image) == (y[0] < y[-1]))
    if 0.2 <= np.ptp(y) / np.ptp(x) <= 5:
        ax.set_aspect("equal")
    ax.set_xlabel(canvas.short(horizontal), fontsize="small", **LITERAL)
    ax.set_ylabel(canvas.short(vertical), fontsize="small", **LITERAL)


def _first_row_on_top(image: xr.DataArray) -> bool:
    """As in a picture, unless latitudes say that north is at the other end."""
    vertical = image.dims[0]
    for name, coord in image.coords.items():
        if _is(name, LATITUDES) and vertical in coord.dims:
            return not coord.isel({vertical: 0}).mean() < coord.isel({vertical: -1}).mean()
    return True


def _draw_line(ax: Axes, bounds: xr.DataArray) -> None:
    dim = bounds.dims[-1]
    x, (low, high) = bounds[dim].to_numpy(), bounds.to_numpy()
    canvas.axes_for(ax).axhline(0, color=PALE, linewidth=0.8, zorder=0)
    if np.array_equal(low, high, equal_nan=True):
        ax.plot(x, high, ".-", color=COLORS[0], linewidth=0.8, markersize=2)
    else:
        ax.fill_between(x, low, high, color=COLORS[0], linewidth=0.6)
    ax.margins(x=0.01)
    ax.set_ylabel("loading", fontsize="small")
    ax.set_xlabel(canvas.short(dim), fontsize="small", **LITERAL)
    if "chromosome" in bounds.coords:
        _mark_chromosomes(ax, x, bounds["chromosome"].to_numpy())


def _mark_chromosomes(ax: Axes, x: np.ndarray, names: np.ndarray) -> None:
    starts = np.flatnonzero(np.r_[True, names[1:] != names[:-1]])
    if not 1 < len(starts) <= 100:
        return
    edges = np.r_[x[starts], x[-1]]
    for left, right in zip(edges[1::2], edges[2::2], strict=False):
        ax.axvspan(left, right, color=PALE, alpha=0.3, linewidth=0, zorder=0)
    wide = np.abs(np.diff(edges)) > np.ptp(x) / 30
    labels = [canvas.short(str(name).removeprefix("chr"), 5) for name in names[starts][wide]]
    ax.set_xticks((edges[:-1] + np.diff(edges) / 2)[wide], labels, **LITERAL)
    ax.set_xlabel("chromosome", fontsize="small")
