"""Missing values filled from the components, by regression on the values that are there."""

import numpy as np

from npc_dask.engine.planning.preparation import Preparation
from npc_dask.support.matrices import mean_basis

UNPENALISED = 1e6  # the ridge leaves a predictor of this length alone
WORKING_VALUES = 2**17
SPARSE = 0.05  # below this share of missing values, their positions are faster than their mask


def predictors_of(preparation: Preparation) -> np.ndarray | None:
    """Samples × all that predicts a missing value, or None where the feature's mean stands in."""
    filling, known, n = preparation.filling, preparation.removed, preparation.n
    if preparation.missing != "lowrank" or (filling is None and known is None):
        return None
    known = mean_basis(n) if known is None else known
    return np.hstack([UNPENALISED * known, *([] if filling is None else [filling])])


def fill(
    values: np.ndarray, is_missing: np.ndarray, columns: np.ndarray, predictors: np.ndarray
) -> np.ndarray:
    """Fill these centred columns by ridge regression, and return how far their means moved.

    They hold 0 where a value is missing, and are left centred.
    """
    shift = np.zeros(values.shape[1])
    for at in groups_of(columns, predictors.shape):
        part, mask = values[:, at], is_missing[:, at]
        coefficients = ridge_solution(observed_products(mask, predictors), part.T @ predictors)
        np.copyto(part, (coefficients @ predictors.T).T, where=mask)
        shift[at] = part.mean(axis=0)
        values[:, at] = part - shift[at]
    return shift


def groups_of(columns: np.ndarray, shape: tuple[int, ...]) -> list[np.ndarray]:
    """So few columns at a time that their regression on predictors of this shape fits the panel."""
    step = max(WORKING_VALUES // shape[0], len(columns) // 4)
    step = max(1, min(step, 2 * WORKING_VALUES // shape[1] ** 2))
    return [columns[start : start + step] for start in range(0, len(columns), step)]


def ridge_solution(products: np.ndarray, sides: np.ndarray) -> np.ndarray:
    """A row of coefficients for each of several sets of normal equations."""
    return np.linalg.solve(products + np.eye(sides.shape[1]), sides[:, :, None])[:, :, 0]


def observed_products(is_missing: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """For each column of the mask, BᵀB over those rows of the basis B that it does not mark."""
    from scipy.sparse import csr_array

    marked, count = is_missing.T, basis.shape[1]
    if np.count_nonzero(marked) < SPARSE * marked.size:
        positions = np.divmod(np.flatnonzero(marked), len(basis))
        weights = csr_array((np.ones(len(positions[0])), positions), marked.shape)
    else:
        weights = marked.astype(np.float64)
    lacking = np.empty((len(marked), count, count))
    for at in range(count):
        lacking[:, at, at:] = lacking[:, at:, at] = weights @ (basis[:, at:] * basis[:, [at]])
    return np.subtract(basis.T @ basis, lacking, out=lacking)
