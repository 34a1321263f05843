"""The count from the scores of any kind of PCA, with no data and no Gram matrix."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from npc_dask.api.result import Result, announced
from npc_dask.errors import InputError, whole_number
from npc_dask.records.provenance import RESERVED_NAMES, Provenance
from npc_dask.records.result_record import LEFTOVER
from npc_dask.records.spectrum import ZERO_EIGENVALUE, Spectrum
from npc_dask.stats.analysis import check_sample_count, check_settings, conclude
from npc_dask.stats.methods import Estimators, Method, covariance_from_scores
from npc_dask.stats.paper.skewness import Test
from npc_dask.stats.rank import check_rank
from npc_dask.support.labels import label_texts, plain_labels, positions_of

COMPONENT_DIMS = ("component", "components", "mode", "pc")


def estimate_from_scores(
    scores: Any,
    *,
    alpha: float = 0.1,
    method: Method | Test = "dagostino",
    max_components: int | None = None,
    leftover: Any = None,
    n_features: int | None = None,
) -> Result:
    """Count the real components from the scores of any kind of PCA, without the data.

    Scores do not show single features, so "robust" may count one very noisy feature here.

    Parameters
    ----------
    scores : array, DataFrame or DataArray
        Samples × components, the strongest first. They must keep their variances (no whitening).
    alpha, method, max_components
        As in `estimate`.
    leftover : array_like, optional
        Each sample's squared distance from its reconstruction, if the scores stop short of the
        last component. Only the tests apply then, and the recommendation is D'Agostino's count.
    n_features : int, optional
        The d of the data. It puts eigenvalues and residual lengths on the scale of X Xᵀ/d. The
        methods that compare eigenvalues with noise of a known size need it; the tests and
        "robust" do not.

    Returns
    -------
    Result
        The counts and their evidence. It has no Gram matrix.

    Examples
    --------
    >>> u, s, _ = np.linalg.svd(data - data.mean("sample"), full_matrices=False)
    >>> npc_dask.estimate_from_scores(u * s).n_components
    3
    """
    check_settings(alpha=alpha, method=method, max_components=max_components)
    values, samples, annotations = _unpack(scores)
    _check_n_features(n_features, method)
    divisor = 1 if n_features is None else int(n_features)
    rest = None if leftover is None else _leftover(leftover, samples) / divisor
    spectrum = _spectrum(values, divisor, rest)
    if n_features is not None and spectrum.rank > n_features:
        raise InputError(
            f"n_features is {n_features:,}, fewer than the {spectrum.rank:,} components: give "
            "the number of features of the data."
        )
    covariance, warnings = covariance_from_scores(spectrum, n_features), _warnings_about(spectrum)
    if covariance is not None:
        covariance = replace(covariance, labels=np.array(label_texts(samples)))
        # A column of zeros, or a leftover of zeros, shows that nothing was cut off.
        complete = leftover is not None or spectrum.rank < values.shape[1]
        complete |= spectrum.rank >= len(values) - covariance.centered
        if not complete and ((found := check_rank(covariance)).warning or found.note):
            covariance = None
            warnings.append(
                f"These {spectrum.rank:,} components of {len(values):,} samples seem to be cut "
                "short, so the residual lengths lack the noise and the count is unreliable: give "
                "all the components or leftover=, or n_features= if the data had no more."
            )
    result = conclude(
        Estimators(spectrum, covariance, max_components),
        method,
        alpha,
        warnings,
        Provenance.of_scores(samples, annotations, None if n_features is None else divisor),
    )
    return announced(result)


def _unpack(scores: Any) -> tuple[np.ndarray, np.ndarray, dict[str, np.ndarray]]:
    """The numbers, the sample labels and the annotations of an array, DataFrame or DataArray."""
    values = _numbers(scores, "scores")
    if values.ndim != 2 or not values.shape[1]:
        raise InputError(
            f"The scores have shape {values.shape}: give a table of samples × components."
        )
    labels, annotations = None, {}
    if hasattr(scores, "dims") and hasattr(scores, "coords"):
        dim, other = scores.dims
        if str(dim).lower() in COMPONENT_DIMS:
            values, dim = values.T, other
        labels = scores[dim]
        annotations = {
            str(name): plain_labels(coord)
            for name, coord in scores.coords.items()
            if coord.dims == (dim,) and name not in {dim, LEFTOVER, *RESERVED_NAMES}
        }
    elif hasattr(scores, "columns"):
        labels = getattr(scores, "index", None)
    check_sample_count(len(values))
    if (values == values[0]).all():
        raise InputError("All samples have equal scores, so there is nothing to count: check them.")
    return values, np.arange(len(values)) if labels is None else plain_labels(labels), annotations


def _numbers(given: object, what: str) -> np.ndarray:
    try:
        array = np.ma.asarray(given) if np.ma.isMaskedArray(given) else np.asarray(given)
        if array.dtype.kind not in "biufO":
            raise TypeError(array.dtype)
        values = np.ma.filled(array.astype(np.float64), np.nan)
    except (TypeError, ValueError) as error:
        raise InputError(f"The {what} must be real numbers: remove anything else.") from error
    if not np.isfinite(values).all():
        raise InputError(f"The {what} hold missing or infinite values: remove those samples.")
    return values


def _check_n_features(n_features: int | None, method: str | Test) -> None:
    if n_features is None:
        if method in ("kritchman_nadler", "passemier_yao", "bai_ng", "gavish_donoho"):
            raise InputError(f"The method {method!r} needs the data's width: give n_features=.")
    else:
        whole_number("n_features", n_features, 1)


def _leftover(given: Any, samples: np.ndarray) -> np.ndarray:
    lengths = _numbers(given, "leftover lengths")
    # A difference of two sums of squares may round to just below zero.
    if lengths.shape != samples.shape or lengths.min() < -1e-6 * max(lengths.max(), 1e-3):
        raise InputError(
            f"leftover must hold one squared length, 0 or more, for each of the {len(samples):,} "
            "samples: give the squared distances between the samples and their reconstructions."
        )
    if hasattr(given, "to_numpy"):
        labels = plain_labels(given[given.dims[0]] if hasattr(given, "dims") else given.index)
        if not np.array_equal(labels, samples) and set(labels) == set(samples):
            lengths = lengths[positions_of(samples, labels)]
    return np.maximum(lengths, 0)


def _spectrum(scores: np.ndarray, divisor: int, leftover: np.ndarray | None) -> Spectrum:
    """The columns as given: those of a non-classical PCA need not be orthogonal."""
    squares = np.einsum("ji,ji->i", scores, scores)
    kept = squares > ZERO_EIGENVALUE * squares.max()
    values = squares[kept] / divisor
    if leftover is not None and leftover.sum() <= ZERO_EIGENVALUE * values.max():
        leftover = None
    return Spectrum(values, scores[:, kept] / np.sqrt(squares[kept]), leftover)


def _warnings_about(spectrum: Spectrum) -> list[str]:
    values = spectrum.values
    if len(values) > 1 and np.ptp(values) <= 1e-4 * values.max():
        return [
            "Every component has the same variance, so these scores seem whitened and the count "
            "means little: multiply each by its standard deviation."
        ]
    if (values[1:] > 1.01 * values[:-1]).any():
        return [
            "The components are not in order of falling variance, and were removed in the order "
            "given: sort them, and check that the rows are the samples."
        ]
    return []
