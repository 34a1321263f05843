"""Which solver takes a job, along which axis, and in how much memory. From metadata alone."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from npc_dask.engine.jobs.assembly import gram_route, provenance_of
from npc_dask.engine.jobs.solvers import lanczos
from npc_dask.engine.jobs.solvers.stream import Stream, blocks_of
from npc_dask.engine.jobs.solvers.streamed import (
    FEWEST_FITTED,
    FEWEST_VECTORS,
    FeatureCovariance,
    IterativeCovariance,
    StreamedCovariance,
)
from npc_dask.engine.kernels.blocks.multiplying import covariance_footprint
from npc_dask.engine.planning import memory
from npc_dask.engine.planning.memory import Footprint
from npc_dask.engine.planning.route import Route
from npc_dask.engine.running.passes import Passes
from npc_dask.engine.running.resources import default_budget
from npc_dask.errors import InputError
from npc_dask.records.covariance import OVERFLOW
from npc_dask.records.provenance import Provenance
from npc_dask.sources.decoding import unpack
from npc_dask.sources.views.samples import MOST_GRAM_SAMPLES, check_count
from npc_dask.support.sizes import size_text

MOST_COVARIANCE_FEATURES = 20_000
CHEAP_COVARIANCE_FEATURES = 3_000  # up to here d × d products cost less than Lanczos' passes
COVARIANCE_MATRICES = 2.5  # the sum, LAPACK's copy, and eigenvectors
# Measured where samples are set aside, features are weighted and the noise is autocorrelated.
DOUBLES_PER_SAMPLE = 120  # the ordinary scores, the bands, the noise's model, and the labels
COPIES_OF_SCORES = 7  # of the fitted model's, while they are handed over
MOST_VECTORS = 200  # that are found on request; more are found if more count
DOUBLES_PER_FEATURE = 24  # its moments, and the fitted preparation
BASIS_SHARE = 0.5  # of the budget that is left over, for a deeper Lanczos basis
USUAL_PASSES = {"gram": 1, "covariance": 7, "iterative": 18}
USUAL_ROUNDS = 4  # of missing="lowrank"
MUCH_FASTER_FROM = 3_000  # samples; with fewer, the n × n statistics take a few seconds at most


@dataclass(frozen=True)
class Way:
    solver: str
    passes: Passes
    route: Route
    statistics_memory: int
    wanted: int = 0
    """How many components a solver for many samples finds, however few count."""
    basis_bytes: int = 0

    @property
    def n_passes(self) -> int:
        """What is usual. How many the solvers for many samples make depends on the data."""
        settings = self.passes.settings
        chooses = settings.chooses if self.solver == "gram" else settings.ld_prune is not None
        rounds = USUAL_ROUNDS if settings.missing == "lowrank" else 1
        return rounds * USUAL_PASSES[self.solver] + bool(settings.normalize) + chooses

    @property
    def peak_memory(self) -> int:
        """Of the whole run, in the process that holds most."""
        return max(self.route.peak, self.statistics_memory)

    def peak_with(self, n_vectors: int) -> int:
        """The same where more components count than were planned for, or else a refusal."""
        n, more = self.passes.preparation.n, max(0, n_vectors - max(FEWEST_FITTED, self.wanted))
        here = self.statistics_memory if self.passes.cluster else self.peak_memory
        here += 8 * COPIES_OF_SCORES * n * more
        _must_fit(here, _own_budget(self.passes), n)
        return max(self.route.peak, here)


def way_for(passes: Passes, solver: str, n_components: int = 0) -> Way:
    """The solver that was asked for, or under "auto" the first that fits."""
    wanted = min(n_components, MOST_VECTORS)
    if solver != "auto":
        return _way(passes, solver, wanted)
    n, d = passes.preparation.n, _most_features(passes)
    solvers = ["gram"] * (n <= MOST_GRAM_SAMPLES)
    solvers += ["covariance"] * (d <= min(n, CHEAP_COVARIANCE_FEATURES))
    solvers += ["iterative"] * (n >= MUCH_FASTER_FROM)  # with fewer, it would need no less memory
    refusals = []
    for name in solvers:
        try:
            return _way(passes, name, wanted)
        except InputError as refusal:
            refusals.append(refusal)
    raise refusals[0]


def gram_way(passes: Passes, with_statistics: bool = True) -> Way:
    samples, n = passes.samples, passes.preparation.n
    sizes = samples.stacked if math.prod(samples.stacked.values()) == n else {samples.dim: n}
    check_count(samples.stored, sizes, range(MOST_GRAM_SAMPLES + 1))
    route, need = gram_route(passes), memory.statistics_peak(n)
    if with_statistics:
        _must_fit(need, _own_budget(passes), n)
    return Way("gram", passes, route, need)


def covariance_of(
    way: Way, filling: np.ndarray | None = None
) -> tuple[StreamedCovariance, Provenance]:
    """A solver's first passes after the `surveyed` ones. The statistics ask for the others."""
    passes = way.passes.prepared_by(replace(way.passes.preparation, filling=filling))
    stream = Stream(passes, _dtype(passes, way.solver))
    provenance = provenance_of(
        stream.passes, stream.counts, stream.n_missing, stream.glimpse, stream.marks
    )
    if not np.isfinite(stream.first_bands).all():
        raise InputError(OVERFLOW)
    if way.solver == "covariance":
        return FeatureCovariance(stream, way.wanted, way.peak_with), provenance
    return IterativeCovariance(stream, way.wanted, way.peak_with, way.basis_bytes), provenance


def faster_solver(way: Way) -> str | None:
    """A sentence, if another solver would take a small part of the time."""
    n, d = way.passes.preparation.n, _most_features(way.passes)
    if way.solver == "gram" and n >= max(1_000, 4 * d):
        return 'With so few features, solver="covariance" gives the same components much faster.'
    if way.solver == "gram" and n >= 2 * MUCH_FASTER_FROM:
        return (
            'With so many samples, solver="iterative" is much faster, if the leading components '
            "are all that you need."
        )
    if way.solver != "gram" and 10 * n <= min(d, MOST_GRAM_SAMPLES):
        return 'With so few samples, solver="gram" needs one pass, and is much faster.'
    return None


def walked_in_blocks(passes: Passes, columns: int) -> Passes:
    """Passes along the axis that the storage allows, for products with so many columns."""
    return _walked(passes, (True, False), columns)[0]


def _way(passes: Passes, solver: str, wanted: int) -> Way:
    n, d = passes.preparation.n, _most_features(passes)
    if solver == "gram":
        return gram_way(passes)
    budget = _own_budget(passes)
    if solver == "covariance" and d > MOST_COVARIANCE_FEATURES:
        raise InputError(
            f'solver="covariance" takes at most {MOST_COVARIANCE_FEATURES:,} features, and there '
            f'are {d:,}: keep fewer with most_variable=, or use solver="iterative".'
        )
    per_sample = DOUBLES_PER_SAMPLE + COPIES_OF_SCORES * max(FEWEST_FITTED, wanted)
    need = 8 * (per_sample * n + DOUBLES_PER_FEATURE * passes.preparation.n_features)
    _must_fit(need, budget, n)
    if solver == "covariance":
        need += int(COVARIANCE_MATRICES * 8 * d * d)
        _must_fit(need, budget, n)
        columns = max(FEWEST_VECTORS, wanted)
        return Way(solver, *_walked(_holding(passes, need), (True,), columns, d), need, wanted)
    width = lanczos.NARROWEST
    by_samples = _walked(_holding(passes, need), (True, False), width)[1].footprint.by_samples
    column = (d if by_samples else n) * np.dtype(_dtype(passes, solver)).itemsize
    least = column * max(width * (lanczos.FEWEST_STEPS + 2), 3 * wanted)
    need += least + 4 * column * width  # a block is copied while it is multiplied
    _must_fit(need, budget, n)
    walked, route = _walked(_holding(passes, need), (by_samples,), width)
    spare = budget - (need if passes.cluster else route.peak)
    more = min(int(BASIS_SHARE * spare), column * lanczos.WIDEST * lanczos.MOST_STEPS - least)
    walked = _holding(walked, need + more)
    return Way(solver, walked, walked.route(route.footprint), need + more, wanted, least + more)


def _holding(passes: Passes, held: int) -> Passes:
    return passes if passes.cluster else replace(passes, machine=replace(passes.machine, held=held))


def _walked(
    passes: Passes, axes: tuple[bool, ...], columns: int, square: int = 0
) -> tuple[Passes, Route]:
    """`square` is the number of features whose covariance is summed, if any."""
    source = passes.source
    is_sparse = source.data.is_sparse and unpack(np.zeros(1, source.dtype), source.encoding)[0] == 0
    found, refusals = [], []
    for by_samples in axes:
        walked = replace(passes, blocks=Footprint(by_samples=by_samples, takes_sparse=is_sparse))
        blocks = blocks_of(walked)
        walked = replace(walked, blocks=blocks.footprint())
        kept = replace(blocks, used=blocks.used[: _most_features(passes)])
        footprint = kept.footprint(columns * (not by_samples), columns * by_samples)
        try:
            route = walked.route(covariance_footprint(footprint, square) if square else footprint)
            found.append((walked, route))
        except InputError as refusal:
            refusals.append(refusal)
    if not found:
        raise refusals[0]
    n, d = source.shape[0], math.prod(source.shape[1:])
    # Without chunks, either axis can be read; but genotypes lie by variants, and the rest by rows.
    prefers_samples = not source.genotypes if source.chunks is None else d < n
    return min(
        found,
        key=lambda one: (
            one[1].strategy != "direct",
            one[1].footprint.by_samples != prefers_samples,
        ),
    )


def _most_features(passes: Passes) -> int:
    preparation, mask = passes.preparation, passes.preparation.mask
    count = preparation.n_features
    if mask is not None:
        count = int(np.count_nonzero(np.broadcast_to(mask, preparation.feature_shape)))
    return min(count, passes.settings.most_variable or count)


def _dtype(passes: Passes, solver: str) -> type[np.floating]:
    """The noise of genotypes is never so small that single precision would show in it."""
    is_single = passes.source.genotypes or passes.preparation.precision == "single"
    return np.float32 if is_single and solver == "iterative" else np.float64


def _own_budget(passes: Passes) -> int:
    """On a cluster the budget is a worker's, and the statistics run here."""
    return default_budget() if passes.cluster else passes.machine.budget


def _must_fit(need: int, budget: int, n: int) -> None:
    if need > budget:
        raise InputError(
            f"The statistics of {n:,} samples need a memory budget of {size_text(need)}, and "
            f"have {size_text(budget)}: raise memory= to that, or use fewer samples."
        )
