"""The report and the plots for a result without a Gram matrix, and with very many samples."""

from dataclasses import replace

import numpy as np
import pytest
import xarray as xr

import npc_dask
from npc_dask import plots
from npc_dask.records.origin import Origin
from npc_dask.records.provenance import Provenance
from npc_dask.records.spectrum import Spectrum
from npc_dask.report.drawing import courses

SIDE = 300


@pytest.fixture(scope="module")
def many(draw):
    """90,000 pixels. The first component is a disc, and sample 5 stands apart on the second."""
    rng, (y, x) = np.random.default_rng(0), np.indices((SIDE, SIDE)).reshape(2, -1)
    is_inside = np.hypot(y - 100, x - 150) < 60
    scores = rng.normal(size=(len(y), 6))
    scores[:, 0] += 5 * is_inside
    scores[5, 1] = 30
    lengths = np.linalg.norm(scores, axis=0)
    provenance = Provenance(
        samples=np.arange(len(y)),
        annotations={"y": y, "x": x, "phase": np.where(is_inside, "in", "out")},
        n_features=1,
        gaps=np.zeros(len(y), int),
        origin=Origin(sample_dim="y, x", feature_dims={"energy": 1}),
    )
    spectrum = Spectrum(lengths**2, scores / lengths, rng.gamma(9, size=len(y)))
    return replace(npc_dask.estimate(draw()), provenance=provenance, spectrum=spectrum)


def test_dots_are_thinned_but_the_outlier_stays(many):
    dots = plots.scores(many).collections[0].get_offsets()
    assert 20_000 <= len(dots) < 23_000
    assert dots[:, 1].max() == pytest.approx(30)


def test_an_annotation_explains_as_much_as_in_all_samples(many):
    first = many.components.iloc[0]
    share = np.corrcoef(many.scores[:, 0], many.annotations["phase"] == "in")[0, 1] ** 2
    assert (first["goes_with"], first["explained"]) == ("phase", pytest.approx(share, abs=0.015))


def test_the_report_is_small_and_has_maps_of_the_scores(many):
    page = many.to_html()
    assert len(page) < 4e6
    assert 'alt="Scores of PC3"' in page


def test_a_map_puts_each_score_at_its_pixel(draw):
    coords = {"lat": [50, 40, 30, 20, 10], "lon": np.arange(8)}
    cube = xr.DataArray(draw().reshape(5, 8, -1), coords, ("lat", "lon", "band"))
    result = npc_dask.estimate(cube, sample_dim=("lat", "lon"), samples=np.arange(40) != 9)
    grid = courses.on_grid(result, 2)
    assert list(grid["lat"]) == coords["lat"]
    expected = np.insert(result.first_scores(2), 9, np.nan, axis=0).T.reshape(2, 5, 8)
    np.testing.assert_allclose(grid, expected, rtol=1e-6)
