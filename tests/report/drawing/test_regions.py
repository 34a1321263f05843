import numpy as np
import pytest
import xarray as xr

from npc_dask.report.drawing.maps import preview

RNG = np.random.default_rng(0)


@pytest.mark.parametrize("chunks", [None, 777])
def test_a_region_of_a_genome_is_named(chunks):
    values = RNG.standard_normal((2, 10_000))
    values[1, 5250:5330] += 30
    coords = {
        "chromosome": ("variants", np.repeat(np.arange(1, 11), 1000).astype(str)),
        "position": ("variants", np.tile(np.arange(1000) * 100_000, 10)),
    }
    loadings = xr.DataArray(values, coords, ("component", "variants"))
    found, advice = preview(loadings.chunk(chunks) if chunks else loadings).regions
    assert found.startswith("PC2 sits in one region (chromosome 6, 2")
    share = (values[1, 5250:5330] ** 2).sum() / (values[1] ** 2).sum()
    assert f"{share:.0%}" in found
    assert "ld_prune" in advice


def test_a_region_of_an_image_is_named_in_any_slice():
    values = RNG.standard_normal((3, 5, 50, 40))
    values[0, 0, 10:14, 30:33] += 90
    values[2] = np.nan
    loadings = xr.DataArray(values, dims=("component", "z", "y", "x")).chunk(z=2, y=7)
    found, _ = preview(loadings).regions
    assert found.startswith("PC1 sits in one region (y 10 to 13, x 30 to 32)")


def test_a_small_mask_is_no_region():
    values = np.full((1, 50, 40), np.nan)
    values[:, 10:16, 30:36] = 1
    assert not preview(xr.DataArray(values, dims=("component", "y", "x"))).regions
