"""The NetCDF library serves one thread at a time, also where the others come through xarray."""

from concurrent.futures import ThreadPoolExecutor, wait

import numpy as np
import xarray as xr
from numpy.testing import assert_array_equal
from xarray.backends.locks import HDF5_LOCK


def test_a_read_waits_for_xarray(tmp_path, describe):
    values = np.arange(24.0).reshape(4, 6)
    xr.DataArray(values, name="v").to_netcdf(tmp_path / "x.nc")
    reader = describe(tmp_path / "x.nc").data
    with ThreadPoolExecutor(1) as pool:
        with HDF5_LOCK:
            reading = pool.submit(reader.read, (slice(0, 4), slice(0, 6)))
            assert not wait([reading], timeout=0.2).done
        assert_array_equal(reading.result(), values)
