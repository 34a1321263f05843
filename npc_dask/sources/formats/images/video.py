"""Video, through PyAV: a frame is a sample, labelled by its time in seconds."""

from __future__ import annotations

import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any

import numpy as np

from npc_dask.errors import InputError, require
from npc_dask.sources.base import Coord, Request, Source
from npc_dask.sources.files.access import FileReader, damaged, open_file, reading, refuse_options
from npc_dask.sources.files.locations import Location, file_stamp
from npc_dask.sources.formats.images.appearance import upright
from npc_dask.sources.formats.images.image_files import recording_of
from npc_dask.sources.views.concatenation import slab_chunks
from npc_dask.support.boxes import Box, shape_of

# Playlists are left out: they would have FFmpeg open other files and addresses.
_CONTAINERS = "mov,avi,matroska,mpeg,mpegts,mpegvideo,asf,flv,ogg,yuv4mpegpipe,h264,hevc,gif"
_INDEXED = ("mov", "avi", "matroska")
_ORIENTATIONS = {90: 8, 180: 3, 270: 6}
"""EXIF's number for each turn to the left, in degrees."""
_CHUNK_BYTES = 2**20
_MOST_DECODERS = 2


@dataclass
class _Decoder:
    frames: Iterator[Any]
    position: int
    """Of the frame that comes next."""


@dataclass
class _Pool:
    lock: threading.Lock = field(default_factory=threading.Lock)
    idle: list[_Decoder] = field(default_factory=list)


@dataclass
class VideoReader(FileReader):
    """A frame depends on those before it, so a read goes on where an earlier one stopped."""

    location: Location
    pixel_format: str
    shape: tuple[int, ...]
    dtype: np.dtype
    ticks: np.ndarray | None
    """Each frame's timestamp. None where frames can only be found by counting from the first."""
    keyframes: np.ndarray

    workspace = 16.0  # a decoder keeps the frames that later ones refer to

    def read(self, box: Box) -> np.ndarray:
        start, values = box[0].start, np.empty(shape_of(box), self.dtype)
        key = int(self.keyframes[np.searchsorted(self.keyframes, start, side="right") - 1])
        pool = _pool(self.location.path, file_stamp(self.location))
        with pool.lock, reading(self.location, "video"):
            near = [one for one in pool.idle if key <= one.position <= start]
            decoder = max(near, key=lambda one: one.position, default=None)
            pool.idle = [one for one in pool.idle if one is not decoder][1 - _MOST_DECODERS :]
            decoder = decoder or _Decoder(self._frames_from(key), key)
            for index in range(decoder.position, box[0].stop):
                frame = self._checked(next(decoder.frames, None), index)
                if index >= start:
                    values[index - start] = frame.to_ndarray(format=self.pixel_format)[box[1:]]
            decoder.position = box[0].stop
            if decoder.position < self.shape[0]:
                pool.idle.append(decoder)
        return values

    def _frames_from(self, key: int) -> Iterator[Any]:
        wanted = None if self.ticks is None else int(self.ticks[key])
        # Some containers seek past the frame that was asked for; then an earlier start is tried.
        for start in (*self.keyframes[(self.keyframes <= key) & (self.keyframes > 0)][:-3:-1], 0):
            with _open(self.location) as (container, stream):
                if start and self.ticks is not None:
                    container.seek(int(self.ticks[start]), stream=stream)
                frames = container.decode(stream)
                for frame in frames:
                    if wanted is None or frame.pts == wanted:
                        yield frame
                        yield from frames
                        return
                    if frame.pts is not None and frame.pts > wanted:
                        break

    def _checked(self, frame: Any, index: int) -> Any:
        is_lost = frame is None or (self.ticks is not None and frame.pts != self.ticks[index])
        if is_lost or frame.is_corrupt:
            raise damaged(self.location, "video", f"frame {index + 1:,} cannot be decoded")
        if (frame.height, frame.width) != self.shape[1:3]:
            raise InputError(
                f"{self.location} changes its size at frame {index + 1:,}: cut it there."
            )
        return frame


def video_source(location: Location, request: Request) -> Source:
    refuse_options(request, location)
    with reading(location, "video"):
        with _open(location) as (container, stream):
            first = next(container.decode(stream), None)
            if first is None:
                raise damaged(location, "video", "it has no frame")
            pixel_format = _pixel_format(first.format)
            picture = first.to_ndarray(format=pixel_format)
            codec, rate = stream.codec_context.codec, stream.guessed_rate or stream.average_rate
            tick, is_lossy = float(stream.time_base), codec.lossy
        ticks, keyframes = _index(location, first.pts)
        if ticks is None:
            with _open(location) as (container, stream):
                seconds = np.arange(sum(1 for _ in container.decode(stream))) / float(rate or 1)
        else:
            seconds = (ticks - ticks[0]) * tick
    shape = (len(seconds), *picture.shape)
    note = (
        f"The codec ({codec.name}) may be lossy, which ties the noise of neighbouring frames "
        "together and can add components: prefer the camera's own file."
    )
    source = Source(
        name=str(location),
        data=VideoReader(location, pixel_format, shape, picture.dtype, ticks, keyframes),
        dims=("time", "y", "x", "color")[: len(shape)],
        shape=shape,
        dtype=picture.dtype,
        chunks=(slab_chunks(shape, picture.itemsize, _CHUNK_BYTES)[0], *picture.shape),
        coords={"time": Coord(("time",), seconds.round(6))},
        sample_dim="time",
        sample_dim_reason="the video's frames",
        notes=(note,) * is_lossy,
    )
    return upright(source, _ORIENTATIONS.get(round(first.rotation) % 360))


def video_files_source(locations: Sequence[Location], request: Request, name: str) -> Source:
    """One recording, whose time runs on from file to file."""
    parts, elapsed = [], 0.0
    for location in locations:
        part = video_source(location, request)
        seconds = (elapsed + part.coords["time"].values).round(6)
        parts.append(replace(part, coords={"time": Coord(("time",), seconds)}))
        elapsed = seconds[-1] + (np.median(np.diff(seconds)) if len(seconds) > 1 else 1)
    return recording_of(parts, locations, request, name, "time")


def _index(location: Location, first_tick: int | None) -> tuple[np.ndarray | None, np.ndarray]:
    """The frames' timestamps and the positions of the keyframes, without decoding any."""
    ticks, keys, n_packets, end = [], [], 0, 0.0
    with _open(location) as (container, stream):
        for packet in container.demux():
            if not packet.size:
                continue
            if packet.is_corrupt:
                raise damaged(location, "video", f"it breaks off after {n_packets:,} frames")
            if (moment := packet.dts if packet.pts is None else packet.pts) is not None:
                end = max(end, float((moment + (packet.duration or 0)) * packet.time_base))
            if packet.stream.index == stream.index:
                n_packets += 1
                if not packet.is_discard:
                    ticks.append(packet.pts)
                    keys += [packet.pts] * packet.is_keyframe
        _must_be_whole(location, container, stream, n_packets, end)
        # AVI numbers its packets in the order of decoding, which need not be that of showing.
        is_reordered = container.format.name == "avi" and stream.codec_context.has_b_frames
        # In a stream without an index, a seek may give a frame the timestamp of its neighbour.
        can_seek = container.format.name.startswith(_INDEXED) and not is_reordered
    if not can_seek or None in ticks or len(set(ticks)) < len(ticks) or min(ticks) != first_tick:
        return None, np.zeros(1, int)
    shown = np.sort(ticks)
    return shown, np.union1d([0], np.searchsorted(shown, keys))


def _must_be_whole(
    location: Location, container: Any, stream: Any, n_packets: int, end: float
) -> None:
    """Frames may have been dropped on purpose, so it is the time of the last one that tells."""
    rate = float(stream.average_rate or stream.guessed_rate or 1)
    if container.format.name == "avi":
        promised = stream.frames * float(stream.time_base)
    elif container.format.name.startswith("mov"):
        promised = stream.frames / rate * (n_packets < stream.frames)
    else:
        promised = (container.duration or 0) / 1e6
    if end < promised - max(2 / rate, 0.2):
        raise damaged(location, "video", f"it breaks off after {end:.1f} of {promised:.1f} s")


def _pixel_format(stored: Any) -> str:
    """Grey stays grey, and more than 8 bits stay more than 8."""
    is_deep = stored.components[0].bits > 8
    if stored.name.startswith(("gray", "mono", "ya")):
        return "gray16le" if is_deep else "gray"
    return "rgb48le" if is_deep else "rgb24"


@contextmanager
def _open(location: Location) -> Iterator[tuple[Any, Any]]:
    av = require("av", "Reading video")
    options = {"format_whitelist": _CONTAINERS}
    with (
        open_file(location) as file,
        av.open(file, "r", container_options=options, metadata_errors="replace") as container,
    ):
        if not container.streams.video:
            raise InputError(f"{location} has no pictures: give a file with a video stream.")
        yield container, container.streams.best("video")


@lru_cache(maxsize=2)
def _pool(*file: str) -> _Pool:
    """Kept by the process, since a worker gets a fresh copy of the reader with each task."""
    return _Pool()
