"""Where an array's values lie in space and time. Readers fill it in, and writers give it back."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import ParamSpec

import numpy as np

from npc_dask.sources.map_projections import MapProjection

P = ParamSpec("P")


@dataclass(frozen=True, eq=False)
class Axis:
    """Positions along one dimension: origin + step × index, at the centre of each pixel."""

    step: float = 1.0
    origin: float = 0.0
    unit: str | None = None
    direction: np.ndarray | None = None
    """Of a dimension that an affine places: its unit vector in the world's x, y and z."""
    uneven: np.ndarray | None = None
    """The indices that a selection kept, if they are not evenly spaced."""

    def part(self, index: Sequence[int] | np.ndarray) -> Axis:
        kept = np.asarray(index) if self.uneven is None else self.uneven[np.asarray(index)]
        strides = np.unique(np.diff(kept)).tolist() or [1]
        if len(strides) > 1:
            return replace(self, uneven=kept)
        origin = self.origin + self.step * int(kept[0])
        return replace(self, step=self.step * strides[0], origin=origin, uneven=None)

    def binned(self, factor: float) -> Axis:
        """At a coarser resolution, which covers the same extent."""
        origin = self.origin + self.step * (factor - 1) / 2
        return replace(self, step=self.step * factor, origin=origin)

    def positions(self, size: int) -> np.ndarray:
        return self.origin + self.step * (np.arange(size) if self.uneven is None else self.uneven)

    @property
    def is_oblique(self) -> bool:
        return self.direction is not None and self.direction.max() < 1 - 1e-12


@dataclass(frozen=True, eq=False)
class Geometry:
    """What a file says besides its coordinates. A dimension that a selection removed stays here."""

    axes: Mapping[str, Axis] = field(default_factory=dict)
    projection: MapProjection | None = None
    nifti_space: int = 0
    """NIfTI's code for what the affine leads to, such as the scanner or a template."""

    @property
    def space(self) -> tuple[str, ...]:
        """The dimensions that an affine places, in its order."""
        return tuple(dim for dim, axis in self.axes.items() if axis.direction is not None)

    @property
    def affine(self) -> np.ndarray | None:
        return affine_of([self.axes[dim] for dim in self.space]) if self.space else None

    def grid_mapping(self) -> Mapping[str, object] | None:
        """The projection in CF's words, which suit only a grid that runs along the map's axes."""
        projection = self.projection
        if projection is None or projection.geokeys is None:
            return projection.grid_mapping if projection else None
        is_upright = self.space and not any(axis.is_oblique for axis in self.axes.values())
        return projection.as_grid_mapping() if is_upright else None

    def part(self, indices: Mapping[str, range | np.ndarray]) -> Geometry:
        kept = {dim: one.part(indices[dim]) for dim, one in self.axes.items() if dim in indices}
        return replace(self, axes={**self.axes, **kept})

    def agrees_with(self, other: Geometry) -> bool:
        """Whether both affines put the pixels in one place. True if either has none."""
        ours, theirs = self.affine, other.affine
        if ours is None or theirs is None:
            return True
        pixel = min(1.0, *(abs(self.axes[dim].step) for dim in self.space))
        return bool(np.allclose(ours, theirs, rtol=0, atol=1e-3 * pixel))


def if_legible(read: Callable[P, Geometry]) -> Callable[P, Geometry]:
    """Malformed geometry is no reason to refuse values that can be read."""

    def tolerant(*args: P.args, **kwargs: P.kwargs) -> Geometry:
        try:
            return read(*args, **kwargs)
        except (ArithmeticError, AttributeError, LookupError, TypeError, ValueError):
            return Geometry()

    return tolerant


def stated_axis(step: object, origin: object = 0.0, unit: str | None = None) -> Axis | None:
    """From a file's own words. None where they say nothing, or no usable number."""
    try:
        axis = Axis(float(str(step)), float(str(origin)), unit or None)
    except ValueError:
        return None
    is_usable = axis.step and math.isfinite(axis.step + axis.origin)
    return axis if is_usable and (axis.step, axis.origin, axis.unit) != (1, 0, None) else None


def geometry_of(axes: Mapping[str, Axis | None]) -> Geometry:
    return Geometry({dim: axis for dim, axis in axes.items() if axis})


def placed_axes(dims: Sequence[str], affine: np.ndarray, unit: str | None) -> dict[str, Axis]:
    """A 4 × 4 affine, taken apart along its first two or three columns. Empty if it is singular."""
    columns = np.asarray(affine, float)[:3, : len(dims)].T
    if not np.isfinite(affine).all() or np.linalg.matrix_rank(columns) < len(dims):
        return {}
    # With these signs, the positions along an axis that is not oblique are the world's own.
    steps = [np.linalg.norm(one) * np.sign(max(one, key=abs)) for one in columns]
    directions = columns / np.c_[steps]
    origins = np.linalg.solve(directions[:, : len(dims)].T, affine[: len(dims), 3])
    return {
        dim: Axis(float(step), float(origin), unit, direction)
        for dim, step, origin, direction in zip(dims, steps, origins, directions, strict=True)
    }


def affine_of(axes: Sequence[Axis]) -> np.ndarray:
    """From indices to the world, 4 × 4. Axes without a direction run along x, y and z in turn."""
    affine = np.eye(4)
    for column, axis in enumerate(axes):
        direction = np.eye(3)[column] if axis.direction is None else axis.direction
        affine[:3, column] = axis.step * direction
        affine[:3, 3] += axis.origin * direction
    return affine
