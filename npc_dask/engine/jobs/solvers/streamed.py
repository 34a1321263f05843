"""The two implementations of `Covariance` that hold no n × n matrix."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from weakref import WeakKeyDictionary

import numpy as np

from npc_dask.engine.jobs.solvers.lanczos import lanczos
from npc_dask.engine.jobs.solvers.stream import Stream
from npc_dask.engine.kernels.blocks.multiplying import (
    BackwardKernel,
    CovarianceKernel,
    ForwardKernel,
    SampleProductKernel,
    SquaresKernel,
)
from npc_dask.records.covariance import Covariance, Eigenpairs, Needed, View
from npc_dask.records.settings import are_for_genotypes
from npc_dask.records.spectrum import ZERO_EIGENVALUE, Spectrum, signed
from npc_dask.records.tridiagonal import Tridiagonal
from npc_dask.support.eigen import LARGE
from npc_dask.support.labels import label_texts
from npc_dask.support.matrices import HIGHEST_VARIANCE

FEWEST_VECTORS = 20  # as many as users of plink2 and scanpy take for their plots
FEWEST_FITTED = 10  # of a whitened view, whose vectors are held in more copies
FURTHER_VECTORS = 5  # beyond those that may count
SINGLE_FROM = 500  # features; with fewer, the products take less time than the reading
FAINTEST_NOISE = 1e-4  # of the largest eigenvalue; rounding, at 1e-7, then moves it by 0.1% at most


class StreamedCovariance(Covariance):
    """In the terms of `View`, A = P W X[rows] D, and the view's matrix is A Aᵀ."""

    def __init__(self, stream: Stream, wanted: int, peak_with: Callable[[int], int]) -> None:
        """`wanted` components are found however few count. `peak_with` may refuse a number."""
        self._peak_with, self.peak_memory = peak_with, 0
        preparation, counts = stream.passes.preparation, stream.counts
        self.stream, self.blocks, self.wanted = stream, stream.blocks, wanted
        self.n_features, self.n_constant = counts["features"], counts["constant"]
        self.centered, self.removed = preparation.center, preparation.removed
        self.is_of_genotypes = are_for_genotypes(stream.passes.settings.by_name())
        is_dates = preparation.labels.dtype.kind == "M"
        self.labels = np.array(label_texts(preparation.labels)) if is_dates else preparation.labels
        self._bands, self.missing = stream.first_bands, stream.n_missing
        self._plain: Eigenpairs | None = None
        self._spectrum: Spectrum | None = None
        order = np.argsort(-stream.power, kind="stable")[:HIGHEST_VARIANCE]
        self._candidates = np.sort(order[(stream.power[order] > 0) & preparation.keeps_candidates])
        """The features that a view has weights for."""

    @abstractmethod
    def _decompose(self, view: View, guess: np.ndarray, needed: Needed) -> Eigenpairs: ...

    @property
    def n_samples(self) -> int:
        return len(self._bands)

    @property
    def spectrum(self) -> Spectrum:
        assert self._spectrum is not None, "The plain view is decomposed first."
        return self._spectrum

    def _spectrum_of(self, plain: Eigenpairs) -> Spectrum:
        values, vectors = plain.values[: plain.n_vectors], signed(plain.vectors)
        held = np.einsum("ij,ij,j->i", vectors, vectors, values)
        is_whole = plain.rest is None and len(values) == len(plain.values)
        return Spectrum(
            values, vectors, None if is_whole else np.maximum(self._bands[:, 0] - held, 0)
        )

    def bands(self, view: View, lags: int) -> np.ndarray:
        stream, outlying = self.stream, np.flatnonzero(view.weights < 1)
        if lags >= self._bands.shape[1]:
            self._bands = stream.bands(np.arange(self.n_features), stream.factors, lags)[0]
        bands = self._bands[:, : lags + 1]
        if len(outlying):
            places, shares = self._candidates[outlying], 1 - view.weights[outlying] ** 2
            bands = bands - stream.bands(places, stream.factors[places] * shares**0.5, lags)[0]
        return view.among_rows(bands)

    def times(self, columns: np.ndarray, weights: np.ndarray) -> np.ndarray:
        stream, factors = self.stream, self._factors(weights)
        columns = stream.project(columns.copy())
        if not self.blocks.by_samples:
            return stream.project(
                stream.by_sample(SampleProductKernel(self.blocks, factors, columns))
            )
        plain = View.unweighted(np.arange(self.n_samples), stream.removed)
        none = np.empty((self.n_features, 0))
        vectors = stream.by_feature(BackwardKernel(self.blocks, plain, none, columns))
        vectors *= factors[:, None] ** 2
        return stream.project(stream.by_sample(ForwardKernel(self.blocks, vectors)))

    def decompose(self, view: View, guess: np.ndarray, needed: Needed) -> Eigenpairs:
        if not view.is_plain(self.n_samples):
            return self._decompose(view, guess, needed)
        plain = self._plain
        if plain is None or _is_too_shallow(plain, needed):
            self._plain = plain = self._decompose(view, guess, needed)
            self._spectrum = self._spectrum_of(plain)
        return plain

    def feature_parts(
        self, view: View, pairs: Eigenpairs, count: int
    ) -> tuple[np.ndarray, np.ndarray]:
        factors, lost = self.stream.factors[self._candidates], view.lost
        if not len(factors):
            return factors, np.empty((count, 0))
        columns = np.hstack([lost, pairs.vectors[:, :count]])
        blocks = replace(self.blocks.only(self._candidates), dtype=np.float64)
        table = self.stream.by_feature(SquaresKernel(blocks, view, columns))
        squares, along_lost, loadings = np.hsplit(table, [1, 1 + lost.shape[1]])
        return (squares[:, 0] - (along_lost**2).sum(axis=1)) * factors**2, loadings.T * factors

    def _factors(self, weights: np.ndarray) -> np.ndarray:
        factors = self.stream.factors.copy()
        factors[self._candidates[: len(weights)]] *= weights
        return factors

    def _n_vectors(self, view: View, needed: int) -> int:
        fewest = FEWEST_VECTORS if view.is_plain(self.n_samples) else FEWEST_FITTED
        return max(self.wanted, fewest, needed + FURTHER_VECTORS)

    def _make_room(self, view: View, count: int) -> None:
        usual = (FEWEST_VECTORS - FEWEST_FITTED) * view.is_plain(self.n_samples)
        self.peak_memory = max(self.peak_memory, self._peak_with(count - usual))

    def _rank(self, view: View) -> int:
        return min(self.n_varying, view.n_free)

    def _over_samples(
        self, view: View, pairs: Eigenpairs, along_lost: np.ndarray | None = None
    ) -> Eigenpairs:
        """From eigenpairs of Aᵀ A to those of A Aᵀ, in one pass.

        Given (W Z)ᵀ @ `view.lost`, it also finds the `lost_products`, which save two more.
        """
        count, factors = pairs.n_vectors, self._factors(view.weights)[:, None]
        vectors = pairs.vectors * factors / pairs.values[:count] ** 0.5
        if along_lost is not None:
            lost = np.zeros((self.n_samples, along_lost.shape[1]))
            lost[view.rows] = view.whitening.transposed(view.lost)
            vectors = np.hstack([vectors, self.stream.less_removed(along_lost, lost) * factors**2])
        scores, more = np.hsplit(
            self.stream.by_sample(ForwardKernel(self.blocks, vectors)), [count]
        )
        if along_lost is not None:
            pairs = replace(pairs, lost_products=self.stream.project(more)[view.rows])
        scores = view.whitening.whiten(
            scores if len(view.rows) == len(scores) else scores[view.rows]
        )
        for lost in view.lost.T:  # one by one, so that no second copy is made
            for column in scores.T:
                column -= (lost @ column) * lost
        return replace(pairs, vectors=scores)


class FeatureCovariance(StreamedCovariance):
    """Exact, from the d × d matrix Aᵀ A."""

    def __init__(self, stream: Stream, wanted: int, peak_with: Callable[[int], int]) -> None:
        super().__init__(stream, wanted, peak_with)
        self._parts = WeakKeyDictionary[Eigenpairs, tuple[np.ndarray, np.ndarray]]()

    @property
    def _is_noisy(self) -> bool:
        """Whether the exact spectrum is known, and its noise dwarfs single precision's rounding."""
        if self._plain is None or len(self._plain.values) < SINGLE_FROM:
            return False
        values = self._plain.values
        return bool(np.median(values) > FAINTEST_NOISE * (values[0] + self.stream.removed_power))

    def _decompose(self, view: View, guess: np.ndarray, needed: Needed) -> Eigenpairs:
        d, factors = self.n_features, self._factors(view.weights)
        is_plain = view.is_plain(self.n_samples)
        is_single = self._is_noisy and not is_plain
        blocks = replace(self.blocks, dtype=np.float32) if is_single else self.blocks
        table = self.stream.by_feature(CovarianceKernel(blocks, view, view.lost))
        matrix, along_lost = table[:d], table[d:].copy()
        for along in along_lost:
            matrix -= np.outer(along, along)
        matrix *= factors
        matrix *= factors[:, None]
        squares = matrix.diagonal()[self._candidates]
        values, leading = _eigenproblem(matrix)
        del table, matrix
        values = values[: self._rank(view)]
        values = values[values > ZERO_EIGENVALUE * values[0]]
        vectors = leading(min(len(values), self._n_vectors(view, needed(values, None))))
        self._make_room(view, vectors.shape[1])
        weights = factors[self._candidates] / self.stream.factors[self._candidates]
        loadings = vectors[self._candidates].T * values[: vectors.shape[1], None] ** 0.5
        pairs = self._over_samples(
            view, Eigenpairs(values, vectors), None if is_plain else along_lost.T
        )
        self._parts[pairs] = squares / weights**2, loadings / weights
        return pairs

    def feature_parts(
        self, view: View, pairs: Eigenpairs, count: int
    ) -> tuple[np.ndarray, np.ndarray]:
        if pairs not in self._parts:
            return super().feature_parts(view, pairs, count)
        squares, loadings = self._parts[pairs]
        return squares, loadings[:count]


class IterativeCovariance(StreamedCovariance):
    """Block Lanczos, over the axis that the blocks have whole."""

    def __init__(
        self, stream: Stream, wanted: int, peak_with: Callable[[int], int], basis_bytes: int
    ) -> None:
        super().__init__(stream, wanted, peak_with)
        self.basis_bytes = basis_bytes
        self._last = np.empty((self.n_features, 0))
        """Over the features, the vectors of the latest decomposition."""

    def _decompose(self, view: View, guess: np.ndarray, needed: Needed) -> Eigenpairs:
        by_samples, dtype = self.blocks.by_samples, self.blocks.dtype
        start = (self._last[:, : guess.shape[1]] if by_samples else guess).astype(dtype)
        pairs = lanczos(
            (self._feature_product if by_samples else self._sample_product)(view),
            start,
            self._rank(view),
            needed,
            self.basis_bytes // (len(start) * start.itemsize),
            partial(self._n_vectors, view),
        )
        self._make_room(view, pairs.n_vectors)
        pairs = replace(pairs, vectors=pairs.vectors.astype(float, copy=False))
        if not by_samples:
            return pairs
        self._last = pairs.vectors
        return self._over_samples(view, pairs)

    def _sample_product(self, view: View) -> Callable[[np.ndarray], np.ndarray]:
        return lambda columns: view.times(self, columns.astype(float))

    def _feature_product(self, view: View) -> Callable[[np.ndarray], np.ndarray]:
        factors = self._factors(view.weights)[:, None]

        def times(columns: np.ndarray) -> np.ndarray:
            vectors = columns * factors
            table = self.stream.by_feature(BackwardKernel(self.blocks, view, vectors, view.lost))
            product, along_lost = np.hsplit(table, [columns.shape[1]])
            return (product - along_lost @ (along_lost.T @ vectors)) * factors

        return times


def _is_too_shallow(pairs: Eigenpairs, needed: Needed) -> bool:
    is_whole = pairs.rest is None and pairs.n_vectors == len(pairs.values)
    is_all_there_is = is_whole or pairs.stopped_early
    return not is_all_there_is and needed(pairs.values, pairs.rest) > pairs.n_vectors


def _eigenproblem(matrix: np.ndarray) -> tuple[np.ndarray, Callable[[int], np.ndarray]]:
    """All eigenvalues, largest first, and a way to the first so many vectors."""
    if len(matrix) >= LARGE:
        reduced = Tridiagonal(matrix)
        return reduced.values, lambda count: reduced.vectors(0, count)
    values, vectors = np.linalg.eigh(matrix)
    return values[::-1], lambda count: vectors[:, ::-1][:, :count]
