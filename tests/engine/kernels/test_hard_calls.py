"""The solvers' shortcuts for hard calls, against dense float64."""

import numpy as np
import pytest

import npc_dask
from npc_dask.engine.kernels import products
from npc_dask.engine.kernels.blocks import hard_calls
from tests.conftest import need
from tests.random_inputs import genotypes, write_bed
from tests.reference import assert_close


@pytest.mark.parametrize(("n", "d", "columns"), [(1, 1, 1), (1031, 5, 16), (230, 301, 40)])
def test_compiled_sums_are_those_of_numpy(n, d, columns):
    need(products.LEVEL, "the compiled kernels")
    rng = np.random.default_rng(n)
    calls = rng.integers(-1, 3, (d, n + 3), np.int8)[:, 3:].T
    levels, block = rng.standard_normal((d, 4), "f4"), rng.standard_normal((n, columns), "f4")
    values, total = np.empty((d, n), "f4"), np.ones((n, columns))
    dense = levels[np.arange(d), calls].astype(float)

    products.compiled.look_up_calls(calls, levels, values)
    products.compiled.call_product(calls, levels, hard_calls.in_strips(block), columns, total)
    assert np.array_equal(values.T, dense)
    assert_close(total, 1 + dense @ (dense.T @ block), 1e-5)
    counts = np.column_stack([(calls == call).sum(axis=0) for call in (0, 1, 2, -1)])
    assert np.array_equal(hard_calls.counts_of(calls), counts)


@pytest.mark.parametrize("options", [{"scale": "binomial"}, {"center": False, "missing_value": 2}])
def test_each_kernel_gives_the_exact_solvers_components(tmp_path, each_kernel, options):
    calls = genotypes(150, 700, 0)
    calls[::9, ::5] = np.nan
    path = write_bed(str(tmp_path / "x.bed"), calls)
    exact, found = (npc_dask.estimate(path, solver=s, **options) for s in ("gram", "iterative"))
    assert np.array_equal(found.provenance.gaps, exact.provenance.gaps)
    assert_close(found.eigenvalues[:2], exact.eigenvalues[:2], 1e-5)
    assert_close(found.residual_lengths(0), exact.residual_lengths(0), 1e-5)
