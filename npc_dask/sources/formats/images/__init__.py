"""Pictures, stacks of them, volumes and video."""

from npc_dask.sources.formats.entry import Format, refused
from npc_dask.sources.formats.images.signatures import (
    PREVIEW_SUFFIXES,
    is_dicom,
    is_envi,
    is_minc,
    is_mrc,
    is_nifti,
    is_video,
)

_TIFF_SUFFIXES = (".tif", ".tiff", ".btf", ".tf8")
_MRC_SUFFIXES = (".mrc", ".mrcs")
_VIDEO_SUFFIXES = (
    *(".mp4", ".m4v", ".mov", ".avi", ".mkv", ".webm", ".mpg", ".mpeg", ".mts", ".m2ts"),
    *(".wmv", ".flv", ".ogv", ".mj2", ".y4m", ".h264", ".gif"),
)
_BY_BIOFORMATS = "convert it to OME-TIFF with Bio-Formats (bfconvert, or Fiji's importer)."
_BY_GDAL = "convert it with GDAL, as in gdal_translate RASTER bands.tif, and give bands.tif."


FORMATS = (
    Format(
        name="OME-Zarr",
        in_zarr=f"{__name__}.ome_zarr:is_ome_zarr",
        open_zarr=f"{__name__}.ome_zarr:ome_zarr_source",
    ),
    Format(
        name="TIFF",
        install=("tifffile", "imagecodecs"),
        magic=(b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"),
        suffixes=_TIFF_SUFFIXES,
        open=f"{__name__}.tiff:tiff_source",
    ),
    Format(
        name="image files",
        install=("pillow", "tifffile", "imagecodecs"),
        magic=(b"\x89PNG", b"\xff\xd8\xff"),
        suffixes=(".png", *PREVIEW_SUFFIXES),
        open=f"{__name__}.pictures:picture_source",
        in_folders=((*_TIFF_SUFFIXES, ".png"), PREVIEW_SUFFIXES),
        join=f"{__name__}.pictures:image_files_source",
    ),
    Format(
        name="NIfTI",
        install=("nibabel",),
        recognise=is_nifti,
        suffixes=(".nii",),
        priority=5,
        compressed=True,
        open=f"{__name__}.nifti:nifti_source",
        in_folders=((".nii", ".nii.gz"),),
        join=f"{__name__}.nifti:nifti_files_source",
    ),
    Format(
        name="MINC",
        install=("nibabel", "h5py"),
        recognise=is_minc,
        priority=5,
        open=f"{__name__}.minc:minc_source",
        in_folders=((".mnc",),),
        join=f"{__name__}.minc:minc_files_source",
    ),
    Format(
        name="MRC",
        install=("mrcfile",),
        recognise=is_mrc,
        suffixes=_MRC_SUFFIXES,
        priority=5,
        compressed=True,
        open=f"{__name__}.mrc:mrc_source",
        in_folders=(_MRC_SUFFIXES,),
        join=f"{__name__}.mrc:mrc_files_source",
    ),
    Format(
        name="video",
        install=("av",),
        magic=(b"\x1a\x45\xdf\xa3", b"GIF87a", b"GIF89a", b"YUV4MPEG2"),
        suffixes=_VIDEO_SUFFIXES,
        recognise=is_video,
        open=f"{__name__}.video:video_source",
        in_folders=((".mp4", ".mov", ".avi", ".mkv"),),
        join=f"{__name__}.video:video_files_source",
    ),
    Format(
        name="ENVI",
        recognise=is_envi,
        priority=5,
        refusal="{path} belongs to an ENVI cube: convert the file beside the header with GDAL, as "
        "in gdal_translate cube.img cube.tif, and give cube.tif, whose bands are the samples.",
    ),
    Format(
        name="DICOM",
        recognise=is_dicom,
        suffixes=(".dcm", ".ima"),
        priority=5,
        in_folders=((".dcm", ".ima"),),
        refusal="{path} is DICOM: convert its series to NIfTI, as in dcm2niix -z y FOLDER.",
    ),
    refused("a Zeiss CZI file", _BY_BIOFORMATS, ".czi", b"ZISRAWFILE"),
    refused("a Nikon ND2 file", _BY_BIOFORMATS, ".nd2", b"\xda\xce\xbe\x0a"),
    refused(
        "in a microscope's own format",
        _BY_BIOFORMATS,
        ".lif .oib .oif .oir .vsi .zvi .dv .r3d .ics .dcimg",
    ),
    refused(
        "in an electron microscope's own format",
        "load it with HyperSpy, and give the array or save it as TIFF.",
        ".dm3 .dm4 .ser .emi .mib",
    ),
    refused(
        "a brain image that is not NIfTI",
        "convert it with nibabel, as in nib-convert IMAGE image.nii.gz.",
        ".mgh .mgz .brik",
    ),
    refused(
        "a Philips scan", "convert it to NIfTI with dcm2niix.", "", b"# === DATA DESCRIPTION FILE"
    ),
    refused(
        "an NRRD or MetaImage volume",
        "save it as NIfTI with SimpleITK or 3D Slicer.",
        ".nrrd .nhdr .mha .mhd",
        b"NRRD000",
    ),
    refused(
        "a FITS file",
        "read it with astropy.io.fits.getdata, and give the array or save it with numpy.save.",
        ".fits .fts",
        b"SIMPLE  =",
    ),
    refused("a JPEG 2000 picture", _BY_GDAL, ".jp2 .j2k"),
    refused("an ERDAS Imagine raster", _BY_GDAL, "", b"EHFA_HEADER_TAG"),
    refused(
        "a picture in a format that is not read",
        "save the pictures as PNG or TIFF.",
        ".webp .heic .avif .jxl .exr .psd",
    ),
)
