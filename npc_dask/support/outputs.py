"""Outputs that appear whole or not at all, and replace nothing unasked."""

import os
import shutil
import tempfile
import uuid
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path, PurePath, PurePosixPath

from npc_dask.errors import InputError, NpcError
from npc_dask.support.uploads import ZARR_MARKS, Upload
from npc_dask.support.urls import Secrets, is_url, links_of, shown, without_file_scheme

PathLike = str | os.PathLike[str]

# Any other suffix, or none, promises nothing.
_FORMAT_SUFFIXES = """
    zarr nc nc4 cdf netcdf h5 hdf5 hdf h5ad loom npy npz mat pkl pickle rds rdata json yaml yml xml
    csv tsv tab txt xls xlsx ods parquet feather arrow html htm md pdf docx svg eps png jpg jpeg gif
    bmp tif tiff nii mrc mp4 avi vcf bcf vcz bed pgen mtx grib grib2 gz bz2 xz zst zip tar
    mrcs st ali map mnc mgh mgz img hdr nrrd nhdr mha mhd dcm ima brik gii btf tf8 svs lsm czi nd2
    lif oib oif oir vsi zvi dv r3d ics dcimg ims hspy zspy emd nxs dm3 dm4 ser emi mib fits fts jp2
    j2k webp heic avif jxl exr psd pgm ppm m4v mov mkv webm mpg mpeg mts m2ts wmv flv ogv mj2 y4m
    h264 he5 nwb h5mu n5 grb grb2 gpkg vrt pt pth safetensors gct bgen traw psv
"""


@dataclass(frozen=True, repr=False)
class _Destination(os.PathLike[str]):
    url: str
    storage_options: Secrets

    def __fspath__(self) -> str:
        return self.url

    def __repr__(self) -> str:
        return shown(self.url)


def destination(path: PathLike, storage_options: Mapping[str, object] | None = None) -> PathLike:
    """A path that carries its storage options to every writer, and prints without secrets."""
    if not is_url(url := os.fspath(path)):
        return path
    if url.startswith("file://"):
        return without_file_scheme(url)
    return _Destination(url, Secrets(storage_options or getattr(path, "storage_options", {})))


def suffix_of(path: PathLike) -> str:
    """In lower case, and of a URL without its query."""
    return PurePath(shown(os.fspath(path))).suffix.lower()


def names_a_format(path: PathLike) -> bool:
    return suffix_of(path)[1:] in _FORMAT_SUFFIXES.split()


def check_suffix(path: PathLike, accepted: Sequence[str]) -> None:
    """Refuse a name that promises another format than the one that would be written."""
    suffix = suffix_of(path)
    if names_a_format(path) and suffix not in accepted:
        raise InputError(
            f"{destination(path)} would not be a {suffix} file, since this output is not written "
            f"in that format: end its name in {' or '.join(accepted)}."
        )


def check_output(path: PathLike, *, overwrite: bool = False, suffixes: Sequence[str] = ()) -> None:
    """Refuse a path that cannot be written, so that no pass is spent before finding out.

    `suffixes` are those of the formats that the writer knows.
    """
    path = destination(path)
    if suffixes:
        check_suffix(path, suffixes)
    if isinstance(path, _Destination):
        upload = Upload(path.url, path.storage_options)
        if names := upload.present():
            is_output = any(name in names for name in ("", *(f"/{one}" for one in ZARR_MARKS)))
            _must_be_replaceable(path, overwrite, is_output)
        upload.try_writing()
        return
    target = Path(path).expanduser().absolute()
    if target.exists() or target.is_symlink():
        is_output = not target.is_dir() or is_store(target) or not any(target.iterdir())
        _must_be_replaceable(path, overwrite, is_output)
    with _worded(path, "choose a folder that exists, is writable and has room"):
        _workshop_beside(target).rmdir()


def _must_be_replaceable(path: PathLike, overwrite: bool, is_output: bool) -> None:
    if not overwrite:
        raise InputError(
            f"{path} already exists: choose another name, or replace it with overwrite=True."
        )
    if not is_output:
        raise InputError(f"{path} is a folder that is not a Zarr store: choose another name.")


def check_not_an_input(output: PathLike, inputs: Iterable[object]) -> None:
    """Inputs are never modified, not even with --overwrite."""
    output = destination(output)
    texts = [os.fspath(one) for one in inputs if isinstance(one, str | os.PathLike)]
    for one in texts:
        if _would_change(output, without_file_scheme(links_of(one)[-1]) if is_url(one) else one):
            raise InputError(f"{output} would change the input {shown(one)}: choose another path.")


def _would_change(output: PathLike, one: str) -> bool:
    if isinstance(output, _Destination):
        ours, theirs = (
            PurePosixPath(shown(url).replace("s3a:", "s3:")) for url in (output.url, one)
        )
        is_in_store = theirs in ours.parents and theirs.suffix in (".zarr", ".vcz")
        return ours == theirs or ours in theirs.parents or is_in_store
    if not os.path.exists(one := os.path.expanduser(one)):  # noqa: PTH110, PTH111 - they never raise
        return False
    target, given = Path(output).expanduser().resolve(), Path(one).resolve()
    return _lies_in(given, target) or (is_store(given) and _lies_in(target, given))


def _lies_in(inner: Path, outer: Path) -> bool:
    """Or is it. The system decides, since on macOS and Windows Data.nc is data.nc."""
    return any(_is_same(level, outer) for level in (inner, *inner.parents))


def _is_same(one: Path, other: Path) -> bool:
    try:
        return one.samefile(other)
    except OSError:
        return False


@contextmanager
def whole_output(path: PathLike, *, overwrite: bool = False) -> Iterator[Path]:
    """Yield a local path to write a file or folder to; it moves to `path` if the block succeeds."""
    path = destination(path)
    check_output(path, overwrite=overwrite)
    if isinstance(path, _Destination):
        with tempfile.TemporaryDirectory(prefix="npc-dask-") as folder:
            draft = Path(folder, f"new{suffix_of(path)}")
            with _worded(draft, "make room, or set TMPDIR to a folder that has some"):
                yield draft
            check_output(path, overwrite=overwrite)
            Upload(path.url, path.storage_options).put(draft)
        return
    target = Path(path).expanduser().absolute()
    with _worded(path, "make room or choose another path"):
        workshop = _workshop_beside(target)
    draft, previous = workshop / f"new{target.suffix}", workshop / "previous"
    try:
        with _worded(path, "make room or choose another path"):
            yield draft
            check_output(path, overwrite=overwrite)
        with _worded(path, "close any program that has it open, or choose another path"):
            # A rename cannot replace a folder, or put one in a file's place.
            if target.is_dir() or (target.exists() and draft.is_dir()):
                target.rename(previous)
            draft.replace(target)
    finally:
        if previous.exists() and not target.exists():
            previous.rename(target)
        shutil.rmtree(workshop, ignore_errors=True)


def _workshop_beside(target: Path) -> Path:
    """Not from `tempfile`: on Windows, what is made in its folders stays closed to other users."""
    workshop = target.parent / f".partial-{uuid.uuid4().hex[:12]}"
    workshop.mkdir()
    return workshop


@contextmanager
def _worded(path: PathLike, cure: str) -> Iterator[None]:
    try:
        yield
    except NpcError:  # a lost input is an OSError too
        raise
    except OSError as error:
        raise InputError(f"Cannot write {path} ({error.strerror or error}): {cure}.") from error


def is_store(folder: PathLike) -> bool:
    return any(Path(folder, name).is_file() for name in ZARR_MARKS)
