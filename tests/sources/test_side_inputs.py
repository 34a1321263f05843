"""Masks and weights: names beat positions, from files as from objects."""

import h5py
import nibabel
import numpy as np
import pandas as pd
import pytest
import scipy.io
import xarray as xr
import zarr
from PIL import Image

import npc_dask
from npc_dask.errors import InputError
from tests.reference import assert_is_gram_of, spiked

RNG = np.random.default_rng(0)
X = spiked(12, (8, 8))
FLAT, KEEP = X.reshape(12, 64), RNG.random(64) < 0.6
GENES = pd.Index(["SEPT", *(f"g{j}" for j in range(1, 64))], name="gene")
FRAME = pd.DataFrame(FLAT, columns=GENES)
LAT, LON = np.linspace(-70, 70, 8) / 3 * 3.1, np.arange(0, 360, 45.0)
FIELD = xr.DataArray(X, {"lat": LAT, "lon": LON}, ("time", "lat", "lon"), name="v")
SHUFFLED = RNG.permutation(64)

WRITERS = {
    "csv": lambda s, path: s.to_csv(path),
    "bare.tsv": lambda s, path: s.to_csv(path, sep="\t", header=False),
    "csv.gz": lambda s, path: s.rename(None).to_csv(path),
    "reversed.csv": lambda s, path: s.reset_index().iloc[:, ::-1].to_csv(path, index=False),
    "wide.csv": lambda s, path: s.to_frame().assign(chrom="X").to_csv(path),
    "row.csv": lambda s, path: (s * 1).to_frame().T.to_csv(path),
    "nc": lambda s, path: s.to_xarray().to_netcdf(path),
    "xlsx": lambda s, path: (s * 1).to_excel(path),
    "parquet": lambda s, path: (s * 1).to_frame().to_parquet(path),
}


@pytest.mark.parametrize("suffix", WRITERS)
@pytest.mark.parametrize(("option", "values"), [("mask", KEEP), ("weights", RNG.random(64))])
def test_a_labelled_file_is_matched_by_name(tmp_path, suffix, option, values):
    series = pd.Series(values, GENES, name="value").iloc[SHUFFLED]
    WRITERS[suffix](series, tmp_path / f"x.{suffix}")
    for given in (series, series.to_dict(), series.to_frame(), tmp_path / f"x.{suffix}"):
        assert_is_gram_of(npc_dask.compute_gram(FRAME, **{option: given}), FLAT, **{option: values})


def test_ids_as_a_mask(tmp_path):
    names = [*GENES[KEEP][::-1], "absent1"]
    (tmp_path / "a.prune.in").write_text("\n".join(names))
    (tmp_path / "a.csv").write_text("\r\n".join(["gene", *names]))
    (tmp_path / "a.bim").write_text("".join(f"1 {name} 0 9 A G\n" for name in names))
    for mask in (names, set(names), np.array(names), pd.Index(names), *tmp_path.iterdir()):
        gram = npc_dask.compute_gram(FRAME, mask=mask)
        assert_is_gram_of(gram, FLAT[:, KEEP])
        assert "lacks 1 of" in gram.origin.notes[-1]
    with pytest.raises(InputError, match="IDs such as 'SEPT'"):
        npc_dask.compute_gram(FRAME, mask=["rs1", "rs2"])


def test_text_without_labels_goes_by_position(tmp_path):
    np.savetxt(tmp_path / "column.txt", KEEP, "%d")
    np.savetxt(tmp_path / "grid.csv", KEEP.reshape(8, 8), "%d", ",")
    pd.Series(KEEP, name="keep").to_csv(tmp_path / "indexed.csv")
    for mask in tmp_path.iterdir():
        data = X if mask.name == "grid.csv" else FRAME
        assert_is_gram_of(npc_dask.compute_gram(data, mask=mask), FLAT[:, KEEP])


def test_a_labelled_mask_that_lacks_features_is_refused(tmp_path):
    pd.Series(1, GENES[1:], name="keep").to_csv(tmp_path / "x.csv")
    with pytest.raises(InputError, match="No mask entry is labelled 'SEPT'"):
        npc_dask.compute_gram(FRAME, mask=tmp_path / "x.csv")


def test_a_title_is_skipped_and_a_stray_word_is_not(tmp_path):
    table = pd.Series(KEEP * 1, GENES, name="keep").to_csv()
    (tmp_path / "x.csv").write_text("Our genes,\n" + table)
    assert_is_gram_of(npc_dask.compute_gram(FRAME, mask=tmp_path / "x.csv"), FLAT[:, KEEP])
    (tmp_path / "x.csv").write_text(table + "g64,maybe\n")
    with pytest.raises(InputError, match="mixes true or false values with text"):
        npc_dask.compute_gram(FRAME, mask=tmp_path / "x.csv")


def test_a_grid_in_another_convention_and_precision(tmp_path):
    mask = FIELD[0].copy(data=KEEP.reshape(8, 8)).rename("sea")
    other = mask.assign_coords(lon=(LON + 180) % 360 - 180, lat=LAT.astype("f4")).sortby("lon")
    other = other[::-1].T.rename(lat="latitude", lon="longitude").expand_dims(time=1)
    other.to_dataset().assign(depth=other * 5.0).to_netcdf(tmp_path / "grid.nc")
    for given in (other, f"{tmp_path}/grid.nc:sea"):
        assert_is_gram_of(npc_dask.compute_gram(FIELD, mask=given), FLAT[:, KEEP])
    with pytest.raises(InputError, match="after a colon"):
        npc_dask.compute_gram(FIELD, mask=tmp_path / "grid.nc")
    with pytest.raises(InputError, match="No mask entry"):
        npc_dask.compute_gram(FIELD, mask=mask.assign_coords(lat=LAT + 1))
    with pytest.raises(InputError, match="No mask entry"):
        npc_dask.compute_gram(FIELD, mask=mask[:1])


def test_weights_by_latitude_in_files_that_run_the_other_way(tmp_path):
    weights = xr.DataArray(np.arange(1.0, 9), {"lat": LAT}, name="w")
    weights[::-1].to_netcdf(tmp_path / "w.nc")
    weights[::-1].to_series().to_csv(tmp_path / "w.csv", float_format="%.5f")
    grid = weights.broadcast_like(FIELD[0])
    grid[::-1].to_pandas().to_csv(tmp_path / "grid.csv")
    np.savetxt(tmp_path / "bare.txt", grid)
    for path in tmp_path.iterdir():
        assert_is_gram_of(npc_dask.compute_gram(FIELD, weights=path), X, weights=grid.to_numpy())


def write_hdf5(path, **arrays):
    with h5py.File(path, "w") as file:
        file.update(arrays)


def write_zarr(path, **arrays):
    for name, values in arrays.items():
        zarr.open_group(path).create_array(name, data=values)


@pytest.mark.parametrize(
    ("name", "write"),
    [
        ("x.npz", np.savez),
        ("x.h5", write_hdf5),
        ("x.zarr", write_zarr),
        ("x.mat", lambda path, **arrays: scipy.io.savemat(path, arrays)),
    ],
)
@pytest.mark.parametrize("shape", [(8, 8, 8), (8, 8)])
def test_a_variable_beside_the_data_is_a_mask(tmp_path, name, write, shape):
    x, keep = spiked(8, shape[1:]), KEEP[: np.prod(shape[1:])].reshape(shape[1:])
    write(tmp_path / name, film=x, roi=keep)
    gram = npc_dask.compute_gram(tmp_path / name, mask="roi", sample_dim=0)
    assert_is_gram_of(gram, x[:, keep])
    with pytest.raises(InputError, match="'other' is not there"):
        npc_dask.compute_gram(tmp_path / name, mask="other")


@pytest.mark.parametrize("mode", ["1", "L", "RGB", "RGBA"])
def test_a_picture_as_a_mask(tmp_path, mode):
    keep = KEEP.reshape(8, 8)
    Image.fromarray(keep).convert(mode).save(tmp_path / "roi.png")
    for data in (X, FIELD, np.stack([X, -X, X], axis=-1)):
        gram = npc_dask.compute_gram(data, mask=tmp_path / "roi.png")
        assert_is_gram_of(gram, np.asarray(data)[:, keep])
    with pytest.raises(InputError, match="on the data's grid"):
        npc_dask.compute_gram(X[:, :7], mask=tmp_path / "roi.png")


def test_a_nifti_mask_must_be_on_the_same_grid(tmp_path):
    keep = KEEP.reshape(4, 4, 4)
    nibabel.Nifti1Image(FLAT.T.reshape(4, 4, 4, 12), np.eye(4)).to_filename(tmp_path / "bold.nii")
    for name, flip in (("same.nii.gz", 1), ("flipped.nii.gz", -1)):
        nibabel.Nifti1Image(keep.astype("u1"), np.diag([flip, 1, 1, 1])).to_filename(
            tmp_path / name
        )
    gram = npc_dask.compute_gram(tmp_path / "bold.nii", mask=tmp_path / "same.nii.gz")
    assert_is_gram_of(gram, FLAT[:, KEEP])
    with pytest.raises(InputError, match="another grid"):
        npc_dask.compute_gram(tmp_path / "bold.nii", mask=tmp_path / "flipped.nii.gz")


def test_coslat_on_regular_and_curvilinear_grids(tmp_path):
    tilted = LAT[:, None] + np.arange(8)
    curved = xr.DataArray(X, {"phi": (("j", "i"), tilted, {"units": "degrees_N"})}, ("t", "j", "i"))
    curved.to_dataset(name="v").to_netcdf(tmp_path / "x.nc")
    for data, latitudes in ((FIELD, LAT[:, None]), (curved, tilted), (tmp_path / "x.nc", tilted)):
        gram = npc_dask.compute_gram(data, weights="coslat")
        assert_is_gram_of(gram, X, weights=np.cos(np.deg2rad(latitudes)))
        assert not gram.origin.notes
        assert "coslat" in npc_dask.compute_gram(data).origin.notes[0]
    assert not npc_dask.compute_gram(FIELD, select={"lat": slice(-15, 15)}).origin.notes
    with pytest.raises(InputError, match="no latitudes"):
        npc_dask.compute_gram(X, weights="coslat")


def test_weights_may_be_nan_on_land_and_a_little_below_zero():
    x, weights = FLAT.copy(), np.where(KEEP, 1.0, np.nan)
    x[:, ~KEEP], weights[np.argmax(KEEP)] = np.nan, -4e-8
    gram = npc_dask.compute_gram(x, weights=weights)
    assert_is_gram_of(gram, x, weights=np.nan_to_num(weights).clip(0))
    with pytest.raises(InputError, match=r"(?i)nan"):
        npc_dask.compute_gram(FLAT, weights=weights)


def test_the_manuals_way_to_keep_a_sheeps_chromosomes():
    names = np.repeat(np.arange(1, 28), 2).astype(str)
    data = xr.DataArray(FLAT[:, :54], {"chromosome": ("v", names)}, ("sample", "v"))
    gram = npc_dask.compute_gram(data, select={"chromosome": slice("1", "26")})
    assert_is_gram_of(gram, FLAT[:, :52])


@pytest.mark.parametrize(
    ("kept", "dropped", "note"),
    [
        ("1 2A 2B", "X", "'X'"),
        ("2L 3R 4", "X Y", "'X', 'Y'"),
        ("chr1A chr7D", "chrUn", "'chrUn'"),
        ("Chr01 Chr12", "ChrC ChrM scaffold_9", "'ChrC'"),
        ("I V", "X MtDNA", "'X'"),
        ("chrI chrIX chrX", "chrM", "'chrM'"),
        ("NC_000001.11", "NC_000023.11 NC_012920.1", "NC_000023"),
        ("1 26", "X", "'X'"),
        ("1 22", "23 26", "'23', '26'.*select="),
        ("1 29", "0", "up to 29"),
    ],
)
def test_autosomes_of_other_species(kept, dropped, note):
    names = np.repeat(f"{kept} {dropped}".split(), 10)
    data = xr.DataArray(FLAT[:, : len(names)], {"chrom": ("v", names)}, ("sample", "v"))
    gram = npc_dask.compute_gram(data, mask="autosomes")
    assert_is_gram_of(gram, FLAT[:, : 10 * len(kept.split())])
    assert pd.Series(gram.origin.notes).str.contains(note).any()
