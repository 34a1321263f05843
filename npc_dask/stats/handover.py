"""From the fitted model to the components that are handed over."""

import numpy as np

from npc_dask.records.components import Components
from npc_dask.records.covariance import Covariance, Eigenpairs, View
from npc_dask.records.fitted_model import FittedModel
from npc_dask.records.spectrum import Spectrum
from npc_dask.support.matrices import mean_basis, without

N_PROBES = 4
NEGLIGIBLE_LOSS = 0.25
"""Ordinary PCA spans the same components if what it misses of each is less than this part of the
noise's edge. Each component carries about one edge of noise, so that loss is within its error."""


def fitted_components(
    model: FittedModel, covariance: Covariance, ordinary: Spectrum, n_features: int
) -> Components | None:
    """The model's components, or None if ordinary PCA spans those that were counted."""
    view, count, n = model.view, model.count, covariance.n_samples
    if not count or view.is_plain(n):
        return None
    if not model.set_aside:  # the scores then need no product, which may cost a pass
        scores = without(view.removed, view.whitening.restore(model.vectors[:, :count].copy()))
        if _is_spanned(scores[np.argsort(view.rows)], model, ordinary):
            return None
        del scores

    width = model.vectors.shape[1]
    columns = np.zeros((n, width + view.removed.shape[1]))
    columns[view.rows, :width] = view.whitening.transposed(model.vectors)
    columns[:, :width] /= np.sqrt(model.values[:width] * n_features)
    columns[view.rows, width:] = view.removed
    products = covariance.times(columns, view.weights)
    along_removed = np.vdot(columns[:, width:], products[:, width:])
    scores, combinations = products[:, :width] * n_features, columns[:, :width]
    del products, columns  # with millions of samples, each copy counts
    if _is_spanned(scores[:, :count], model, ordinary):
        return None

    centre = np.zeros(n)
    # Missing values were filled with the mean of all samples, which must then stay the centre.
    if covariance.centered and not np.any(covariance.missing):
        centre[view.rows] = 1 / len(view.rows)
    scores -= centre @ scores
    # Within what was counted, the axes are those of PCA: uncorrelated, and by falling variance.
    triangle = np.asarray(np.linalg.qr(without(view.removed, scores[view.rows]), "r"))
    turn = np.eye(width)
    turn[:count, :count] = np.linalg.svd(triangle[:count, :count])[2].T
    scores = scores @ turn
    signs = np.sign(scores[np.abs(scores).argmax(axis=0), np.arange(width)])
    scores *= signs
    combinations = combinations @ (turn * signs)
    weighted = np.flatnonzero(view.weights < 1)
    probes = np.random.default_rng(0).standard_normal((n, N_PROBES))
    return Components(
        scores=scores,
        combinations=combinations,
        variances=((triangle @ turn) ** 2).sum(axis=0) / n_features,
        heights=model.heights[:width] @ turn**2,
        total=float(covariance.bands(view, 0).sum() - along_removed),
        n_fitted=len(view.rows),
        centre=centre,
        feature_weights=view.weights[weighted],
        probes=probes,
        fingerprints=_fingerprints(covariance, probes, weighted),
    )


def difference_note(model: FittedModel, *, is_handed_over: bool) -> str:
    """What the summary says where ordinary PCA spans other components."""
    view, levels = model.view, model.view.whitening.levels
    n_aside, n_weighted = len(model.set_aside), int((view.weights < 0.5).sum())
    steps = {
        f"sets {n_aside:,} sample{'s' * (n_aside > 1)} aside": n_aside,
        f"gives {n_weighted:,} feature{'s' * (n_weighted > 1)} less weight": n_weighted,
        "allows for autocorrelated noise": view.whitening.order,
        "weights the samples by their noise": levels.max() > 2 * levels.min(),
    }
    *first, last = [step for step, is_taken in steps.items() if is_taken] or list(steps)[-1:]
    how = f"{', '.join(first)} and {last}" if first else last
    if is_handed_over:
        return (
            f"The scores and loadings are those of the fitted model, which {how}. Ordinary PCA "
            "would miss part of what was counted."
        )
    return (
        "The scores and loadings are those of ordinary PCA, and miss part of the recommended "
        f'components: method="auto" gives those of the fitted model, which {how}.'
    )


def _fingerprints(covariance: Covariance, probes: np.ndarray, weighted: np.ndarray) -> np.ndarray:
    if not len(weighted):
        return np.empty((0, N_PROBES))
    n, removed = covariance.n_samples, covariance.removed
    mean = mean_basis(n, covariance.centered)
    plain = View.unweighted(np.arange(n), mean if removed is None else removed)
    directions = Eigenpairs(np.ones(N_PROBES), without(plain.removed, probes))
    products = covariance.feature_parts(plain, directions, N_PROBES)[1]
    return products.T[weighted] * covariance.n_features**0.5


def _is_spanned(scores: np.ndarray, model: FittedModel, ordinary: Spectrum) -> bool:
    ours, theirs = (np.linalg.qr(one)[0] for one in (scores, ordinary.leading(model.count)[1]))
    missed = 1 - ((theirs.T @ ours) ** 2).sum(axis=0)
    return bool((missed * model.heights[: model.count]).max() < NEGLIGIBLE_LOSS)
