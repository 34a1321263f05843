"""Families are no components, whichever solver runs. The pedigree gives the right answers."""

import numpy as np
import pytest

import npc_dask

pytestmark = pytest.mark.filterwarnings("ignore::npc_dask.NpcWarning")


def cohort(sizes, n_variants, sibships, drift=0.1):
    """Populations of these sizes, and after them the siblings, whose parents are absent."""
    rng = np.random.default_rng(len(sibships))
    shifts = rng.normal(0, drift, (len(sizes), n_variants))
    frequency = np.clip(rng.uniform(0.2, 0.8, n_variants) + shifts, 0.02, 0.98)
    people = rng.binomial(2, frequency.repeat(sizes, axis=0))
    couples = rng.binomial(2, frequency[0], (len(sibships), 2, n_variants)).repeat(sibships, axis=0)
    siblings = (rng.random(couples.shape) < couples / 2).sum(axis=1)
    return np.vstack([people, siblings]).astype(np.int8)


def estimate(genotypes, solver):
    return npc_dask.estimate(genotypes, method="auto", scale="binomial", solver=solver)


@pytest.mark.parametrize(
    ("solver", "n_variants", "sibships"),
    [
        ("iterative", 6000, [2] * 20),
        ("iterative", 6000, [2, 3, 3, 4, 5]),
        ("covariance", 600, [5, 5, 5]),
        ("gram", 600, [5, 5, 5]),
    ],
)
def test_at_most_one_of_each_family_stays(solver, n_variants, sibships):
    sizes = [100] * 3 if n_variants > 600 else [200] * 3
    result = estimate(cohort(sizes, n_variants, sibships), solver)
    assert result.recommended == 2
    family = np.concatenate([np.full(sum(sizes), -1), np.arange(len(sibships)).repeat(sibships)])
    staying = np.delete(family, result.set_aside.index.to_numpy(int))
    assert (staying == -1).sum() == sum(sizes)
    assert np.bincount(staying[staying >= 0]).max() == 1
    named = result.set_aside["reason"].str.extract(r"relative of '(\d+)'")[0].dropna()
    assert not named.empty
    assert list(family[named.to_numpy(int)]) == list(family[named.index.to_numpy(int)])


@pytest.mark.parametrize("size", [3, 5])
def test_a_small_population_is_no_family(size):
    result = estimate(cohort([150, 150, size], 6000, []), "iterative")
    assert result.recommended == 2
    assert result.set_aside.empty


def test_other_data_keep_their_small_groups():
    rng = np.random.default_rng(0)
    x = rng.standard_normal((300, 3000))
    x[:4] += rng.standard_normal(3000)
    result = npc_dask.estimate(x, method="auto", solver="iterative")
    assert result.recommended == 1
    assert result.set_aside.empty
