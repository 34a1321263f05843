"""Plain, sparse and labelled arrays, in memory or in NumPy's files."""

from functools import partial

from npc_dask.sources.files.probe import ZIP_MAGIC
from npc_dask.sources.formats.entry import Format, refused

_AS_ARRAY = "and give the array, or save it with numpy.save."
_refused = partial(refused, is_sure=False)

FORMATS = (
    Format(
        name="NumPy .npy",
        magic=(b"\x93NUMPY",),
        suffixes=(".npy",),
        open=f"{__name__}.numpy_files:npy_source",
    ),
    Format(
        name="NumPy .npz",
        recognise=lambda probe: any(name.endswith(".npy") for name in probe.zip_members),
        suffixes=(".npz",),
        priority=-2,  # any other zip file may hold an array too
        open=f"{__name__}.numpy_files:npz_source",
    ),
    Format(
        name="xarray backends",
        guess=f"{__name__}.backends:is_claimed",
        priority=-10,  # after all that is read here, and before most that is refused
        open=f"{__name__}.backends:backend_source",
    ),
    Format(
        name="pickle",
        suffixes=(".pkl", ".pickle"),
        refusal="{path} is a pickle, which can run code and is never read: save it as .npy "
        "or Zarr.",
    ),
    Format(
        name="damaged zip",
        guess=lambda probe: (
            probe.head.startswith(ZIP_MAGIC) and not (probe.zip_members or probe.is_compressed)
        ),
        refusal="Cannot read {path} as a zip file: it seems truncated or damaged, so copy or "
        "write it again.",
    ),
    _refused(
        "GRIB",
        "run pip install cfgrib, through which it is read from a disk, or convert it to NetCDF.",
        ".grib .grib1 .grib2 .grb .grb2",
        b"GRIB",
    ),
    _refused(
        "HDF4, which is not HDF5",
        "convert it with h4toh5, or with NCO, as in ncks -4 old.hdf new.nc.",
        ".hdf .hdf4 .h4 .he4",
        b"\x0e\x03\x13\x01",
    ),
    _refused("a GrADS file", "convert it with cdo -f nc4 import_binary.", ".ctl"),
    _refused("a Met Office PP file", "convert it to NetCDF with iris.", ".pp"),
    _refused(
        "in R's own format",
        "in R, save the matrix with write.csv, or a single-cell object as .h5ad.",
        ".rds .rdata .rda",
        b"RDX2\n",
        b"RDX3\n",
    ),
    _refused(
        "PyTorch's or joblib's pickle, which can run code",
        f"load it yourself if you trust it, {_AS_ARRAY}",
        ".pt .pth .joblib",
    ),
    _refused("a safetensors file", f"load it with safetensors.numpy, {_AS_ARRAY}", ".safetensors"),
    _refused(
        "a recording of EEG or MEG",
        f"load it with mne.io.read_raw, {_AS_ARRAY}",
        ".edf .bdf .fif .vhdr .eeg .set",
    ),
    _refused("sound", f"load it with soundfile, {_AS_ARRAY}", ".wav .flac .mp3"),
    _refused(
        "a molecular trajectory",
        f"align its frames with MDAnalysis, {_AS_ARRAY}",
        ".dcd .xtc .trr",
    ),
    _refused("seismic data", f"load it with ObsPy or segyio, {_AS_ARRAY}", ".segy .sgy .mseed"),
    _refused(
        "a spectrometer's file",
        "export the spectra as one table, with a row for each.",
        ".spc .jdx .wdf .spe .mzml .imzml",
    ),
    _refused(
        "an archive", "unpack it, and give the files in it.", ".tar .tgz .7z .rar", b"7z\xbc\xaf"
    ),
)
