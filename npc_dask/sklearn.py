"""A scikit-learn transformer that chooses its own number of components."""

from __future__ import annotations

import math
from numbers import Integral
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

import npc_dask
from npc_dask.api.components.reconstruction import loadings_and_levels
from npc_dask.api.functions import MIN_SAMPLES, Method, Test
from npc_dask.errors import InputError, require, whole_number
from npc_dask.options import Scale

require("sklearn", "AutoPCA")

from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin  # noqa: E402
from sklearn.utils import Tags  # noqa: E402
from sklearn.utils.validation import check_array, check_is_fitted, validate_data  # noqa: E402

__all__ = ["AutoPCA"]


class AutoPCA(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):
    """Principal component analysis that keeps the components `npc_dask.estimate` counts.

    The samples, at least 8, lie along the first axis. Arrays may have more than two dimensions.
    Those of Dask, Zarr and xarray are read piece by piece; only the components are held in memory.

    Parameters
    ----------
    min_components : int, default 1
        Keep this many even if fewer are counted, so that a Pipeline's next step has input.
    alpha, method, max_components, center, scale, memory
        As in `npc_dask.estimate`.

    Attributes
    ----------
    result_ : npc_dask.Result
        The count before `min_components` raised it, with its warnings and plots.
    loadings_ : xarray.DataArray
        `components_` in the shape of the features, with NaN where one had no value.
    scale_ : ndarray
        What each feature is divided by: 1 unless `scale` is set, or the fitted model gives an
        outlying feature less weight.
    n_components_, components_, explained_variance_, explained_variance_ratio_, singular_values_
        As in `sklearn.decomposition.PCA`. The signs of the components may differ.
    noise_variance_, mean_, n_samples_, n_features_in_, feature_names_in_
        As there too.

    Examples
    --------
    >>> from npc_dask.sklearn import AutoPCA
    >>> pca = AutoPCA(method="auto").fit(data)
    >>> pca.inverse_transform(pca.transform(data[:5])).shape
    (5, 2000)
    """

    def __init__(
        self,
        *,
        alpha: float = 0.1,
        method: Method | Test = "dagostino",
        min_components: int = 1,
        max_components: int | None = None,
        center: bool = True,
        scale: Scale = False,
        memory: int | str | None = None,
    ) -> None:
        self.alpha = alpha
        self.method = method
        self.min_components = min_components
        self.max_components = max_components
        self.center = center
        self.scale = scale
        self.memory = memory

    def fit(self, X: ArrayLike, y: object = None) -> Self:
        """Count the components, and compute them in another pass.

        Parameters
        ----------
        X : array_like
            Samples first, with NaN for missing values.
        y : object, optional
            Unused.

        Returns
        -------
        AutoPCA
            Itself.

        Examples
        --------
        >>> from npc_dask.sklearn import AutoPCA
        >>> AutoPCA(method="auto").fit(data).n_components_
        3
        """
        self._check_bounds()
        data = self._validated(X, reset=True)
        if data.shape[0] < MIN_SAMPLES:
            raise InputError(
                f"AutoPCA needs at least {MIN_SAMPLES} samples to count components, and got "
                f"n_samples={data.shape[0]}: add samples, or use PCA with a fixed count."
            )
        options = self.get_params(deep=False)
        del options["min_components"]
        result = npc_dask.estimate(data, sample_dim=0, **options)
        count, rank = max(result.n_components, self.min_components), result.spectrum.rank
        if count > rank:
            raise InputError(
                f"min_components is {count:,}, and the data have rank {rank:,}: lower it."
            )
        loadings, levels = loadings_and_levels(data, result, count, memory=self.memory)
        n, d = result.n_samples, math.prod(loadings.shape[1:])
        self.result_, self.loadings_ = result, loadings
        self.n_components_, self.n_samples_ = count, n
        self.components_ = np.nan_to_num(loadings.to_numpy()).reshape(count, d)
        self.mean_ = levels.ravel()  # also of constant features, which scaling leaves out
        self.scale_ = np.nan_to_num(loadings["scale"].to_numpy().ravel(), nan=1)
        components = result.first_components(count)
        n_fitted = components.n_fitted
        unit = (result.n_features or 1) / (n_fitted - 1)
        self.explained_variance_ = components.variances * unit
        self.explained_variance_ratio_ = components.variances / components.total
        self.singular_values_ = np.sqrt(self.explained_variance_ * (n_fitted - 1))
        left = max(components.total - components.variances.sum(), 0) * unit
        self.noise_variance_ = left / max(min(n_fitted, d) - count, 1)
        return self

    def fit_transform(self, X: ArrayLike, y: object = None) -> np.ndarray:
        """Fit, and give the samples' scores without a further pass.

        Parameters
        ----------
        X, y : object
            As for `fit`.

        Returns
        -------
        numpy.ndarray
            Samples × components.

        Examples
        --------
        >>> from npc_dask.sklearn import AutoPCA
        >>> AutoPCA(method="auto").fit_transform(data).shape
        (60, 3)
        """
        return self.fit(X).result_.first_scores(self.n_components_)

    def transform(self, X: ArrayLike) -> np.ndarray:
        """The scores of any samples.

        Parameters
        ----------
        X : array_like
            With the features that were fitted. A missing value counts as its feature's mean.

        Returns
        -------
        numpy.ndarray
            Samples × components.

        Examples
        --------
        >>> from npc_dask.sklearn import AutoPCA
        >>> AutoPCA(method="auto").fit(data[:50]).transform(data[50:]).shape
        (10, 3)
        """
        check_is_fitted(self)
        data = self._validated(X, reset=False)
        return npc_dask.project(data, self.loadings_, sample_dim=0).to_numpy()

    def inverse_transform(self, X: ArrayLike) -> np.ndarray:
        """The data that some scores stand for.

        Parameters
        ----------
        X : array_like
            Scores, as `transform` gives them.

        Returns
        -------
        numpy.ndarray
            Samples × features, flattened.

        Examples
        --------
        >>> from npc_dask.sklearn import AutoPCA
        >>> AutoPCA(method="auto").fit(data).inverse_transform([[1.0, 0.0, 0.0]]).shape
        (1, 2000)
        """
        check_is_fitted(self)
        scores = check_array(X, ensure_min_features=0)
        if scores.shape[1] != self.n_components_:
            raise InputError(
                f"X has {scores.shape[1]:,} columns: give the scores of all "
                f"{self.n_components_:,} components."
            )
        return scores @ self.components_ * self.scale_ + self.mean_

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "components_")

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags

    @property
    def _n_features_out(self) -> int:
        return self.n_components_

    def _check_bounds(self) -> None:
        least, most = whole_number("min_components", self.min_components), self.max_components
        if isinstance(most, Integral) and 0 <= most < least:
            raise InputError(f"min_components is {least}, above max_components ({most}): lower it.")

    def _validated(self, X: Any, *, reset: bool) -> Any:
        """scikit-learn's own checks would load a chunked array whole, and refuse a stack."""
        is_stack = isinstance(X, np.ndarray) and X.ndim > 2
        if not (is_stack or hasattr(type(X), "chunks")):
            return validate_data(self, X, reset=reset, ensure_all_finite="allow-nan")
        if reset:
            self.n_features_in_ = math.prod(X.shape[1:])
            self.__dict__.pop("feature_names_in_", None)
        return X
