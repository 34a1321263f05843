"""Video, through PyAV: a frame is a sample, labelled by its time in seconds."""

from __future__ import annotations

import math
import re
import threading
import weakref
from collections.abc import Generator, Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from npc_dask.errors import InputError, require
from npc_dask.sources.base import Coord, Request, Source
from npc_dask.sources.files.access import FileReader, damaged, open_file, reading, refuse_options
from npc_dask.sources.files.locations import Location, file_stamp
from npc_dask.sources.formats.images.appearance import upright
from npc_dask.sources.formats.images.stacks import recording_of
from npc_dask.support.boxes import Box
from npc_dask.support.file_arrays import FileArray
from npc_dask.support.scratch import shared_scratch

if TYPE_CHECKING:
    from av import VideoFormat, VideoFrame, VideoStream
    from av.container import InputContainer

# Playlists are left out: they would have FFmpeg open other files and addresses.
_CONTAINERS = "mov,avi,matroska,mpeg,mpegts,mpegvideo,asf,flv,ogg,yuv4mpegpipe,h264,hevc,gif"
_INDEXED = ("mov", "avi", "matroska")
_ORIENTATIONS = {90: 8, 180: 3, 270: 6}
"""EXIF's number for each turn to the left, in degrees."""
_LOSSLESS_SETTINGS = re.compile(rb"x264 - [ -~]* rc=cqp [ -~]*\bqp=0\b|x265 [ -~]* lossless\b")
"""These encoders write their settings into the stream. A profile's name does not tell."""
_IN_SECONDS = {"units": "s"}
_MAKING_A_SPOOL = threading.Lock()
_SPOOLS: weakref.WeakValueDictionary[tuple[str, str], _Spool] = weakref.WeakValueDictionary()
"""A worker may be sent several copies of one reader."""


class _Spool:
    """The frames that were decoded so far."""

    def __init__(self, video: VideoReader) -> None:
        self.lock, self.holds = threading.Lock(), np.zeros(video.shape[0], bool)
        file = shared_scratch(video.location.lifetime, video.scratch)
        offset = file.reserve(math.prod(video.shape) * video.dtype.itemsize)
        self.frames = FileArray(file, video.shape, video.dtype, offset)


@dataclass
class VideoReader(FileReader):
    """A frame depends on those before it, and reads come in any order, so frames are spooled."""

    location: Location
    pixel_format: str
    shape: tuple[int, ...]
    dtype: np.dtype
    ticks: np.ndarray | None
    """Each frame's timestamp. None where frames can only be found by counting from the first."""
    keyframes: np.ndarray
    scratch: str | None

    workspace = 1.0

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "_spool"}

    def read(self, box: Box) -> np.ndarray:
        with _MAKING_A_SPOOL:
            spool = self._spool
        with spool.lock:
            while len(lacking := np.flatnonzero(~spool.holds[box[0]])):
                self._decode(spool, box[0].start + int(lacking[0]), box[0].stop)
        return spool.frames[box]

    @cached_property
    def _spool(self) -> _Spool:
        key = (self.location.path, file_stamp(self.location))
        return _SPOOLS.get(key) or _SPOOLS.setdefault(key, _Spool(self))

    def _decode(self, spool: _Spool, start: int, stop: int) -> None:
        edges = np.append(self.keyframes, self.shape[0])
        key = int(edges[np.searchsorted(edges, start, side="right") - 1])
        # Going twice as far as asked bounds the cost of starting from one keyframe again and again.
        end = int(min(edges[np.searchsorted(edges, stop)], 2 * stop - key))
        with closing(self._frames_from(key)) as frames:
            for index in range(key, end):
                frame = self._checked(next(frames, None), index)
                if not spool.holds[index]:
                    spool.frames.write_rows(index, frame.to_ndarray(format=self.pixel_format))
                    spool.holds[index] = True

    def _frames_from(self, key: int) -> Generator[VideoFrame]:
        wanted = None if self.ticks is None else int(self.ticks[key])
        # Some containers seek past the frame that was asked for; then an earlier start is tried.
        for start in (*self.keyframes[(self.keyframes <= key) & (self.keyframes > 0)][:-3:-1], 0):
            with reading(self.location, "video"), _open(self.location) as (container, stream):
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

    def _checked(self, frame: VideoFrame | None, index: int) -> VideoFrame:
        wanted = None if self.ticks is None else self.ticks[index]
        if frame is None or frame.is_corrupt or wanted not in (None, frame.pts):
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
            rate = stream.guessed_rate or stream.average_rate
            tick = float(stream.time_base or 0)
        ticks, keyframes = _index(location, first.pts)
        warnings = _lossy_warnings(location)
        if ticks is None:
            with _open(location) as (container, stream):
                seconds = np.arange(sum(1 for _ in container.decode(stream))) / float(rate or 1)
        else:
            seconds = (ticks - ticks[0]) * tick
    shape = (len(seconds), *picture.shape)
    source = Source(
        name=str(location),
        data=VideoReader(
            location,
            pixel_format,
            shape,
            picture.dtype,
            ticks,
            keyframes,
            request.scratch,
        ),
        dims=("time", "y", "x", "color")[: len(shape)],
        shape=shape,
        dtype=picture.dtype,
        coords={"time": Coord(("time",), seconds.round(6), _IN_SECONDS)},
        sample_dim="time",
        sample_dim_reason="the video's frames",
        warnings=warnings,
    )
    return upright(source, _ORIENTATIONS.get(round(first.rotation) % 360))


def video_files_source(locations: Sequence[Location], request: Request, name: str) -> Source:
    """One recording, whose time runs on from file to file."""
    parts, elapsed = [], 0.0
    for location in locations:
        part = video_source(location, request)
        seconds = (elapsed + part.coords["time"].values).round(6)
        parts.append(replace(part, coords={"time": Coord(("time",), seconds, _IN_SECONDS)}))
        elapsed = seconds[-1] + (np.median(np.diff(seconds)) if len(seconds) > 1 else 1)
    return recording_of(parts, locations, request, name, "time")


def _lossy_warnings(location: Location) -> tuple[str, ...]:
    with _open(location) as (container, stream):
        codec, first = stream.codec_context.codec, bytes(next(container.demux(stream)))
        head = (stream.codec_context.extradata or b"") + first
    if not codec.lossy or _LOSSLESS_SETTINGS.search(head):
        return ()
    is_unknown = (codec.lossless or codec.name in ("vp9", "libdav1d")) and b" options: " not in head
    return (
        f"The video's codec ({codec.name}) is {'most likely ' * is_unknown}lossy, and what it does "
        "to the frames can add many components: prefer the camera's own file, or a lossless codec.",
    )


def _index(location: Location, first_tick: int | None) -> tuple[np.ndarray | None, np.ndarray]:
    """The frames' timestamps and the positions of the keyframes, without decoding any."""
    ticks: list[int] = []
    keys, n_packets, end, are_timed = [], 0, 0.0, True
    with _open(location) as (container, stream):
        for packet in container.demux():
            if not packet.size:
                continue
            if packet.is_corrupt:
                raise damaged(location, "video", f"it breaks off after {n_packets:,} frames")
            if (moment := packet.dts if packet.pts is None else packet.pts) is not None:
                end = max(end, float((moment + (packet.duration or 0)) * packet.time_base))
            if packet.stream_index == stream.index:
                n_packets += 1
                are_timed &= packet.is_discard or packet.pts is not None
                if not packet.is_discard and packet.pts is not None:
                    ticks.append(packet.pts)
                    keys += [packet.pts] * packet.is_keyframe
        _must_be_whole(location, container, stream, n_packets, end)
        # AVI numbers its packets in the order of decoding, which need not be that of showing.
        is_reordered = container.format.name == "avi" and stream.codec_context.has_b_frames
        # In a stream without an index, a seek may give a frame the timestamp of its neighbour.
        can_seek = container.format.name.startswith(_INDEXED) and not is_reordered
    if not (can_seek and are_timed) or len(set(ticks)) < len(ticks) or min(ticks) != first_tick:
        return None, np.zeros(1, int)
    shown = np.sort(ticks)
    return shown, np.union1d([0], np.searchsorted(shown, keys))


def _must_be_whole(
    location: Location, container: InputContainer, stream: VideoStream, n_packets: int, end: float
) -> None:
    """Frames may have been dropped on purpose, so it is the time of the last one that tells."""
    rate = float(stream.average_rate or stream.guessed_rate or 1)
    if container.format.name == "avi":
        promised = stream.frames * float(stream.time_base or 0)
    elif container.format.name.startswith("mov"):
        promised = stream.frames / rate * (n_packets < stream.frames)
    else:
        promised = (container.duration or 0) / 1e6
    if end < promised - max(2 / rate, 0.2):
        raise damaged(location, "video", f"it breaks off after {end:.1f} of {promised:.1f} s")


def _pixel_format(stored: VideoFormat) -> str:
    """Grey stays grey, and more than 8 bits stay more than 8."""
    is_deep = stored.components[0].bits > 8
    if stored.name.startswith(("gray", "mono", "ya")):
        return "gray16le" if is_deep else "gray"
    return "rgb48le" if is_deep else "rgb24"


@contextmanager
def _open(location: Location) -> Iterator[tuple[InputContainer, VideoStream]]:
    av = require("av", "Reading video")
    options = {"format_whitelist": _CONTAINERS}
    # Before version 19, PyAV refuses tags that are not UTF-8 unless it is told otherwise.
    lenient = {"metadata_errors": "replace"} if int(av.__version__.split(".")[0]) < 19 else {}
    with (
        open_file(location) as file,
        av.open(file, "r", container_options=options, **lenient) as container,
    ):
        if not container.streams.video:
            raise InputError(f"{location} has no pictures: give a file with a video stream.")
        yield container, container.streams.best("video")
