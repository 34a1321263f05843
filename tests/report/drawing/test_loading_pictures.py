import base64
import re
import subprocess
import sys
import tracemalloc

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from npc_dask.report.drawing.maps import preview
from tests.reference import spiked


def loadings_of(values, dims, chunks=7, **coords):
    return xr.DataArray(da.asarray(values).rechunk(chunks), coords, ("component", *dims))


def drawn(loadings):
    small = preview(loadings)
    figure = Figure(figsize=small.figure_size, layout="constrained")
    small.draw(figure, 0)
    FigureCanvasAgg(figure).draw()
    return figure


def red_corner(figure):
    """Where the positive values are, as the eye sees them."""
    ax, pixels = figure.axes[0], np.asarray(figure.canvas.buffer_rgba())[::-1].astype(int)
    places = {"top left": (0.1, 0.9), "top right": (0.9, 0.9)}
    places |= {"bottom left": (0.1, 0.1), "bottom right": (0.9, 0.1)}
    spots = {name: ax.transAxes.transform(at).astype(int) for name, at in places.items()}
    return [name for name, (x, y) in spots.items() if pixels[y, x, 0] > pixels[y, x, 2] + 30]


RISING = np.arange(10.0)


@pytest.mark.parametrize(
    ("dims", "coords", "corner"),
    [
        (("a", "b"), {}, "top left"),
        (("y", "x"), {"y": RISING, "x": RISING}, "top left"),
        (("y", "x"), {"y": -RISING}, "top left"),
        (("lat", "lon"), {"lat": RISING, "lon": RISING}, "bottom left"),
        (("lat", "lon"), {"lat": -RISING, "lon": RISING}, "top left"),
        (("lon", "lat"), {"lat": RISING, "lon": -RISING}, "bottom right"),
        (("lat", "lon"), {"lat": RISING, "lon": (RISING + 355) % 360 - 180}, "bottom left"),
        (("j", "i"), {"lat": (("j", "i"), np.add.outer(RISING, RISING / 9))}, "bottom left"),
    ],
)
def test_pictures_and_maps_are_the_right_way_up(dims, coords, corner):
    values = -np.ones((1, 10, 10))
    values[0, :4, :4] = 1
    loadings = loadings_of(values, dims, **coords)
    assert red_corner(drawn(loadings)) == [corner]
    assert red_corner(drawn(loadings.drop_indexes(list(loadings.indexes)))) == [corner]


def test_the_commands_report_draws_maps_in_degrees(tmp_path):
    grid = {"lat": np.linspace(80, 30, 6), "lon": np.linspace(200, 290, 10)}
    field = xr.DataArray(spiked(30, (6, 10), 1), grid, ("time", "lat", "lon"), name="sst")
    field.to_netcdf(tmp_path / "x.nc")
    command = [sys.executable, "-m", "npc_dask", "estimate", "x.nc", "--method", "auto"]
    subprocess.run([*command, "--report", "x.html"], cwd=tmp_path, check=True)
    page = (tmp_path / "x.html").read_text("utf-8")
    picture = base64.b64decode(re.search(r'Loadings of PC1" src="[^,]*,([^"]*)', page)[1]).decode()
    heights = {text: float(y) for y, text in re.findall(r' y="([\d.]+)"[^>]*>(\d+)<', picture)}
    assert "240" in heights and heights["80"] < heights["40"]


def test_channels_get_panels_and_other_dimensions_a_slice():
    values = np.random.default_rng(0).normal(size=(8, 9, 11, 12, 3))
    loadings = loadings_of(values, "zyxc", c=["$x_$", "green", "blue"])
    small = preview(loadings)
    np.testing.assert_array_equal(small.values, values[:6, 4].transpose(0, 3, 1, 2))
    assert small.notes == [
        "The first 6 of 8 components are shown.",
        "This is the middle slice, z = 4.",
    ]
    assert drawn(loadings).axes[0].get_title() == "PC1, c = $x_$"


def test_a_long_line_keeps_its_peaks_and_marks_chromosomes():
    values = np.zeros((1, 50_001))
    values[0, 31_337], values[0, 50_000], values[0, :9_000] = 5, -3, np.nan
    chromosome = ("variant", np.repeat(["chr1", "chr2", "chrX"], 16_667))
    loadings = loadings_of(values, ["variant"], 7_001, chromosome=chromosome)
    low, high = preview(loadings).values[0, 0]
    assert (high.max(), low.min()) == (5, -3)
    assert 0 <= 31_337 - high.idxmax() < 51
    assert [tick.get_text() for tick in drawn(loadings).axes[0].get_xticklabels()] == list("12X")


def test_a_short_line_is_drawn_against_its_coordinate():
    values, nanometres = np.random.default_rng(0).normal(size=(1, 30)), 400 + 5 * np.arange(30)
    line = drawn(loadings_of(values, ["wavelength"], wavelength=nanometres)).axes[0].lines[-1]
    np.testing.assert_array_equal(line.get_data(), [nanometres, values[0]])


@pytest.mark.parametrize(
    ("shape", "chunks"), [((100_000_000,), (500_000,)), ((7000, 7000), (700, 700))]
)
def test_one_compute_in_little_memory_and_without_the_means(shape, chunks):
    dims, computes = ("y", "x")[: len(shape)], []
    values = da.ones((1, *shape), chunks=(1, *chunks)).map_blocks(np.negative)
    unwanted = values[0].map_blocks(lambda block: pytest.fail("computed"), meta=values[0]._meta)

    def counting(graph, keys, **options):
        computes.append(keys)
        return dask.get(graph, keys, **options)

    loadings = xr.DataArray(values, {"mean": (dims, unwanted)}, ("component", *dims))
    tracemalloc.start()
    with dask.config.set(scheduler=counting):
        small = preview(loadings)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert len(computes) == 1
    assert (small.values == -1).all()
    assert peak < values.nbytes / 20
