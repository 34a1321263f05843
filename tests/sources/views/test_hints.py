"""Codes for gaps that no file declares."""

import dask.array as da
import numpy as np
import pytest

import npc_dask
from tests.reference import assert_is_gram_of

RNG = np.random.default_rng(0)
SHAPE = (20, 900)
CALLS, NOISE = RNG.binomial(2, 0.3, SHAPE), RNG.normal(15, 4, SHAPE)
GAPS = RNG.random(SHAPE) < 0.03


@pytest.mark.parametrize(
    ("values", "code"),
    [
        *((CALLS.astype("i1"), code) for code in (9, -9, -1, 3)),
        (CALLS.astype("u1"), 255),
        (RNG.uniform(0, 2, SHAPE).round(1), -9),
        *((NOISE.astype("f4"), code) for code in (-9999, -99.9, 1e20, 999, -3.4028235e38)),
        ((NOISE * 100).astype("i2"), -32768),
    ],
)
def test_a_code_is_pointed_at_and_the_advice_works(values, code):
    coded = np.where(GAPS, values.dtype.type(code), values)
    (warning,) = npc_dask.compute_gram(da.from_array(coded, (20, 300))).origin.warnings
    advised = float(warning.partition("missing_value=")[2].rstrip("."))
    gram = npc_dask.compute_gram(coded, missing_value=advised)
    assert_is_gram_of(gram, np.where(GAPS, np.nan, values), 1e-6)
    assert not gram.origin.warnings


@pytest.mark.parametrize(
    "values",
    [
        CALLS,
        CALLS - 1,
        NOISE,
        RNG.integers(0, 4, SHAPE),
        RNG.integers(0, 100, SHAPE),
        RNG.poisson(0.1, SHAPE),
        RNG.poisson(0.25, SHAPE),
        RNG.poisson(np.exp(RNG.normal(2, 1, SHAPE))).clip(0, 999),
        (NOISE * 2600).clip(0, 65535).astype("u2"),
    ],
)
def test_ordinary_values_raise_no_doubt(values):
    assert npc_dask.compute_gram(values).origin.warnings == []
