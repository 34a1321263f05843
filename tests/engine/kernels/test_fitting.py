"""A preparation that was fitted to all samples, applied to some of them."""

import numpy as np
import pytest

from npc_dask.api.opening import open_data
from npc_dask.engine.kernels.fitting import Fitted
from npc_dask.engine.kernels.floats import prepare
from npc_dask.engine.kernels.panels import Buffer, panels_of
from npc_dask.options import completed
from tests.reference import assert_close, prepared


@pytest.mark.parametrize(
    "options",
    [{"center": False}, {"scale": True, "weights": np.arange(50.0)}, {"max_missing": 0.1}],
)
def test_a_block_of_rows_is_prepared_as_within_the_whole(each_kernel, options):
    rng = np.random.default_rng(0)
    x = np.where(rng.random((20, 50)) < 0.1, np.nan, rng.normal(5, 2, (20, 50)))
    x[:, 3], x[:, 4] = 7, np.nan
    preparation = open_data(x, completed(options)).preparation
    panels = panels_of(x, (slice(0, 50),), preparation, width=16)
    fitted = Fitted.joined([prepare(one, preparation, Buffer(float)).fitted for one in panels])
    expected, keep = prepared(x, **options)
    assert np.array_equal(fitted.keep, keep)
    assert (fitted.counts["features"], fitted.counts["empty"]) == (keep.sum(), 1)
    assert_close(fitted[keep].apply(x[5:9, keep], preparation.center), expected[5:9])
