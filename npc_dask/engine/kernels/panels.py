"""What happens to a feature before it is multiplied: decode, filter, fill, centre, scale."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from npc_dask.engine.planning.preparation import Preparation
from npc_dask.errors import InputError
from npc_dask.sources.decoding import unpack
from npc_dask.support.boxes import Box, cut, piece_shape, shape_of, within


@dataclass(frozen=True)
class Panel:
    """Samples by a cache-sized run of features, as stored, without those that are masked."""

    values: np.ndarray
    box: Box
    shown: np.ndarray | None
    """Which of the box's features the values are of, when not all."""
    weights: np.ndarray | None


@dataclass(frozen=True)
class Verdict:
    """For each feature of a panel: whether it counts, and what it is multiplied by."""

    keep: np.ndarray
    factor: np.ndarray | None
    counts: dict[str, int]
    gaps_counted: np.ndarray
    """The kept ones; but where gaps drop a feature, those, to tell which sample emptied them."""


def panels_of(tile: np.ndarray, box: Box, preparation: Preparation, width: int) -> Iterator[Panel]:
    for part in cut(box, piece_shape(shape_of(box), width)):
        values = tile[(slice(None), *within(part, box))].reshape(len(tile), -1)
        shown = weights = None
        if preparation.weights is not None:
            weights = preparation.of_box(preparation.weights, part)
        if preparation.mask is not None:
            shown = preparation.of_box(preparation.mask, part)
            values = columns_of(values, shown)
            weights = None if weights is None else weights[shown]
        yield Panel(values, part, shown, weights)


def columns_of(values: np.ndarray, keep: np.ndarray) -> np.ndarray:
    """The kept columns, in the same memory order."""
    if keep.all():
        return values
    if is_by_feature(values):
        return values.T[keep].T
    return values.take(np.flatnonzero(keep), axis=1)


def is_by_feature(values: np.ndarray) -> bool:
    """Whether a feature's samples lie together in memory."""
    return abs(values.strides[0]) < abs(values.strides[1])


class Buffer:
    """Memory that panel after panel is copied into, since fresh pages cost more than the copy.

    On Dask's workers every large allocation gets fresh pages.
    """

    def __init__(self, dtype: type | np.dtype) -> None:
        self.memory: np.ndarray = np.empty(0, dtype)
        self.others: dict[np.dtype, Buffer] = {}

    def other(self, dtype: type | np.dtype) -> Buffer:
        """A further buffer, one for each type, that lives as long as this one."""
        return self.others.setdefault(np.dtype(dtype), Buffer(dtype))

    def shaped(self, shape: tuple[int, ...], by_feature: bool = False) -> np.ndarray:
        size = shape[0] * shape[1]
        if size > len(self.memory):
            self.memory = np.empty(size, self.memory.dtype)
        return self.memory[:size].reshape(shape, order="F" if by_feature else "C")

    def copy_of(self, values: np.ndarray) -> np.ndarray:
        copy = self.shaped(values.shape, is_by_feature(values))
        np.copyto(copy, values, casting="unsafe")
        return copy


def decode(stored: np.ndarray, preparation: Preparation, buffer: Buffer) -> np.ndarray:
    """The values unpacked, normalised and transformed."""
    values = unpack(
        stored, preparation.encoding, buffer.shaped(stored.shape, is_by_feature(stored))
    )
    if preparation.totals is not None:
        values /= preparation.totals[:, None]
    if preparation.transform == "log1p":
        if np.fmin.reduce(values, axis=None, initial=0) <= -1:
            raise InputError(
                f"{sample_with(values <= -1, preparation)} has a value of -1 or less, which has no "
                "log1p: leave out the transform, or mark such values as missing."
            )
        np.log1p(values, out=values)
    if preparation.expects_genotypes:
        check_genotypes(
            np.fmin.reduce(values, axis=None, initial=0),
            np.fmax.reduce(values, axis=None, initial=0),
        )
    return values


def check_genotypes(lowest: float, highest: float) -> None:
    if lowest < 0 or highest > 2:
        odd = f"{lowest if lowest < 0 else highest:g}"
        raise InputError(
            f'min_maf and scale="binomial" need allele counts from 0 to 2, and the data holds '
            f"{odd}: give missing_value={odd} if that marks missing calls, or else use scale=True."
        )


def sample_with(faults: np.ndarray, preparation: Preparation) -> str:
    return f"Sample {preparation.labels[int(np.argmax(faults.any(axis=1)))]!r}"


def judge(
    preparation: Preparation,
    mean: np.ndarray,
    squares: np.ndarray,
    gaps: np.ndarray | None,
    weights: np.ndarray | None,
    residual: np.ndarray | None = None,
) -> Verdict:
    """Filter and scale features by their mean, centred sum of squares and number of gaps.

    `residual` is the sum of squares that is left without `preparation.removed`.
    """
    n, faults = preparation.n, {}
    residual = squares if residual is None else residual
    if weights is not None:
        if np.isnan(weights if gaps is None else weights[gaps < n]).any():
            raise InputError(
                "A feature that has values has a weight of NaN: give it a weight, 0 to leave it "
                "out, or hide it with mask=."
            )
        faults["weightless"] = weights == 0
    if gaps is not None:
        faults["empty"] = gaps == n
        if preparation.missing == "drop":
            faults["gappy"] = gaps > 0
        elif preparation.max_missing is not None:
            faults["gappy"] = gaps / n > preparation.max_missing
    if preparation.min_maf is not None:
        # A frequency exactly at the limit is kept, whichever way it was rounded.
        faults["rare"] = np.minimum(mean, 2 - mean) / 2 < preparation.min_maf - 1e-12
    if preparation.min_std is not None:
        faults["quiet"] = np.sqrt(squares / (n - 1)) <= preparation.min_std
    if preparation.scale:
        variance = _variance(preparation, mean, residual)
        faults["unscalable"] = variance <= 0
    keep, counts = np.ones(len(mean), bool), {}
    for name, fault in faults.items():
        counts[name] = int(np.count_nonzero(fault & keep))
        keep &= ~fault
    counts["features"] = int(np.count_nonzero(keep))
    counts["constant"] = int(np.count_nonzero(keep & (residual == 0)))
    factor = None if weights is None else np.sqrt(weights)
    if preparation.scale:
        factor = (1 if factor is None else factor) / np.sqrt(np.where(keep, variance, 1))
    dropped = gaps is not None and preparation.missing == "drop"
    return Verdict(keep, factor, counts, ~faults["empty"] if dropped else keep)


def _variance(preparation: Preparation, mean: np.ndarray, squares: np.ndarray) -> np.ndarray:
    """What scaling takes each feature's variance to be."""
    if preparation.scale == "binomial":
        return mean * (1 - mean / 2)
    if preparation.scale != "poisson":
        # As NaN an overflow shows in the sum; as a divisor it would silence its feature.
        return np.where(np.isinf(squares), np.nan, squares) / (preparation.n - 1)
    if (mean < 0).any():
        raise InputError(
            f'scale="poisson" is for counts, and a feature has the mean {mean.min():g}: give the '
            "counts before any background was subtracted, or use scale=True."
        )
    return mean
