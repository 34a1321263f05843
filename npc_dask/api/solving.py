"""From planned passes to a Gram matrix, or by any solver to a result."""

from dataclasses import replace
from functools import partial
from typing import TypedDict, TypeVar

import numpy as np

from npc_dask.api.gram import Gram, as_gram
from npc_dask.engine.jobs.assembly import (
    check_room_for_prefixes,
    filled_by,
    gram_of,
    prefixes_of,
    surveyed,
)
from npc_dask.engine.jobs.solvers.ways import Way, covariance_of, faster_solver
from npc_dask.engine.running.passes import Passes
from npc_dask.errors import InputError
from npc_dask.records.covariance import Covariance
from npc_dask.records.origin import Solver
from npc_dask.records.provenance import Provenance
from npc_dask.records.result_record import ResultRecord
from npc_dask.stats.analysis import estimate_from, estimate_gram
from npc_dask.stats.lowrank import settled
from npc_dask.stats.other_estimators import Prefixes
from npc_dask.stats.paper.skewness import Test

P = TypeVar("P", bound=Provenance)


class Question(TypedDict):
    alpha: float
    method: str | Test
    max_components: int | None


def gram_by(way: Way, with_prefixes: bool = False) -> tuple[Gram, Prefixes | None]:
    """The Gram matrix, and if wanted the partial ones for Leek's estimator."""
    if with_prefixes:
        check_room_for_prefixes(way.passes)
    passes = surveyed(way.passes)

    def solve(filling: np.ndarray | None) -> tuple[Covariance, Gram]:
        gram = as_gram(gram_of(filled_by(passes, filling)))
        return gram.covariance, gram

    _, gram = settled(solve)
    return gram, prefixes_of(filled_by(passes, gram.filling)) if with_prefixes else None


def has_room_for_prefixes(passes: Passes) -> bool:
    try:
        check_room_for_prefixes(passes)
    except InputError:
        return False
    return True


def estimate_by(way: Way, question: Question) -> ResultRecord:
    if way.solver == "gram":
        gram, prefixes = gram_by(way, with_prefixes=question["method"] == "leek")
        return estimate_gram(
            _with_solver(gram, way, way.peak_memory), **question, prefixes=prefixes
        )
    covariance, provenance = settled(
        partial(covariance_of, replace(way, passes=surveyed(way.passes)))
    )
    result = estimate_from(covariance, provenance, **question, warnings=provenance.origin.warnings)
    result = replace(result, provenance=_with_solver(provenance, way, covariance.peak_memory))
    # The passes take the samples as they are stored.
    return result if way.passes.samples.order is None else result.take(way.passes.samples.order)


def _with_solver(provenance: P, way: Way, peak_memory: int) -> P:
    solver = Solver(way.solver, len(way.passes.made), peak_memory)
    notes = [*provenance.origin.notes, *filter(None, [faster_solver(way)])]
    return replace(provenance, origin=replace(provenance.origin, solver=solver, notes=notes))
