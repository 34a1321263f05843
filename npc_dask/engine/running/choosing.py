"""The first pass that chooses features, for `ld_prune` and `most_variable`."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from typing import Any

import dask.local
import numpy as np
from dask.task_spec import TaskRef

from npc_dask.engine.kernels.blas import one_blas_thread
from npc_dask.engine.kernels.choice import Candidates, Rule, Sieve, candidate_bytes, survey
from npc_dask.engine.planning.windows import UNPLACED, Window, window_of
from npc_dask.engine.running.columns import Held, Stage
from npc_dask.engine.running.graph import Graph
from npc_dask.engine.running.passes import Passes
from npc_dask.engine.running.tasks import Job, panels
from npc_dask.errors import InputError
from npc_dask.support.progress import progress_bar
from npc_dask.support.sizes import size_text

_Harvest = tuple[np.ndarray, Counter[str]]


@dataclass(frozen=True)
class Choice:
    counts: dict[str, int]
    """Of all features that were left out, the mask's among them, by the reason."""
    notes: list[str]
    warnings: list[str]


def chooses(settings: Mapping[str, Any]) -> bool:
    return settings.get("ld_prune") is not None or settings.get("most_variable") is not None


def choose(passes: Passes) -> Choice:
    """Have later passes take the chosen features for their mask."""
    settings, shape = passes.settings, passes.preparation.feature_shape
    rule = Rule(passes.preparation.n, settings.get("most_variable"), settings.get("ld_prune"))
    window = None if rule.limit is None else window_of(passes.samples.source, settings)
    if window:
        rule = replace(rule, span=window.span, is_counted=window.is_counted)
    mask, counts = _sift_all(passes, rule, window)
    passes.preparation = replace(passes.preparation, mask=mask.reshape(shape))
    notes, doubts = [], []
    if window:
        notes.append(f"Pruned to r² ≤ {rule.limit:g} within {window}.")
        if unplaced := np.count_nonzero(mask & (window.places == UNPLACED)):
            doubts.append(
                f"{unplaced:,} of the kept variants have no position, so they were not pruned: "
                "leave them out with mask=, or count the window in variants, as with ld_window=200."
            )
        if rule.limit and (chance := _linked_by_chance(rule.n, rule.limit)) > 0.01:
            doubts.append(
                f"Among {rule.n:,} samples, {chance:.0%} of unlinked pairs have an r² above "
                f"{rule.limit:g} by chance, so pruning also removes unlinked variants: raise "
                "ld_prune=, or give as mask= a list that was pruned in a larger cohort."
            )
    return Choice(counts, notes, doubts)


def _linked_by_chance(n: int, limit: float) -> float:
    """By Fisher's z."""
    z = math.atanh(math.sqrt(min(limit, 1 - 1e-12))) * math.sqrt(max(n - 3, 0))
    return math.erfc(z / math.sqrt(2))


def _sift_all(
    passes: Passes, rule: Rule, window: Window | None
) -> tuple[np.ndarray, dict[str, int]]:
    each = candidate_bytes(rule, passes.source.dtype)
    job = passes.job(passes.route(0, output_per_feature=2 * each))
    # The sieve before a step, its joined copy, and the sieve after it.
    if (need := 3 * each * (window.most_held() if window else 0)) > passes.machine.budget / 2:
        raise InputError(
            f"Pruning within {window} needs a memory budget of {size_text(2 * need)}, and has "
            f"{size_text(passes.machine.budget)}: raise memory= to that, or narrow ld_window=."
        )
    graph = Graph(job, passes.array)
    keys = _chain(graph, rule, window)
    mask = np.zeros(math.prod(job.route.tiling.shape), bool)
    with progress_bar("Pruning" if window else "Variances", passes.progress) as advance:
        run = _on_cluster if passes.cluster else _on_threads
        harvests = run(passes, graph, keys, advance)
    for indices, _ in harvests:
        mask[indices] = True
    return mask, dict(harvests[-1][1])


def _chain(graph: Graph, rule: Rule, window: Window | None) -> list[Any]:
    """Add the tasks, and give the keys of what each step has chosen for good."""
    route = graph.job.route
    boxes = {i: box for i in range(route.tiling.n_tiles) if (box := route.tiling.tile(i))}
    lowest = window.lowest_from() if window else None
    sieve = graph.add("sieve", -1, Sieve, rule)
    harvests: list[TaskRef] = []
    ahead = 2 * route.all_threads
    for step, (index, (part, *_)) in enumerate(boxes.items()):
        # Surveys wait for the sifting, or they would fill the memory. A Dask array's cannot.
        gate = [harvests[-ahead]] if step >= ahead and graph.blocks is None else []
        tiles = range(index, index + 1)
        column = graph.supply(tiles, *gate)
        found = graph.add("survey", index, _survey, graph.shared, rule, tiles, column, *gate)
        places, bound = np.empty(0), 0
        if window and lowest is not None:
            places, bound = window.places[part], int(lowest[part.stop])
        sieve = graph.add("sieve", index, _sift, sieve, found, part.start, places, bound)
        is_final = rule.most_variable is None or step == len(boxes) - 1
        harvests.append(graph.add("chosen", index, _harvest, sieve, is_final))
    return [harvest.key for harvest in harvests]


def _survey(
    job: Job, rule: Rule, tiles: range, column: Held | Stage | None, *_gate: object
) -> Candidates:
    with np.errstate(invalid="ignore", over="ignore"):
        return survey(panels(job, tiles, column), job.preparation, rule)


def _sift(sieve: Sieve, found: Candidates, first: int, places: np.ndarray, lowest: int) -> Sieve:
    with one_blas_thread():
        return sieve.after(found, first, places, lowest)


def _harvest(sieve: Sieve, is_final: bool) -> _Harvest:
    return sieve.chosen["index"][: None if is_final else 0].copy(), sieve.counts


def _on_threads(
    passes: Passes, graph: Graph, keys: list[Any], advance: Callable[[float], None]
) -> list[_Harvest]:
    shares = {key: done / len(keys) for done, key in enumerate(keys, 1)}
    threads, control = graph.job.route.threads, graph.job.control

    def after_task(key: Any, *_: Any) -> None:
        if key in shares:
            advance(shares[key])

    with one_blas_thread(), ThreadPoolExecutor(threads, "npc-dask") as pool:
        try:
            callbacks = [(None, None, None, after_task, None)]
            return dask.local.get_async(
                pool.submit, threads, graph.nodes, keys, callbacks=callbacks, chunksize=1
            )
        finally:
            control.stopped = True
            pool.shutdown(cancel_futures=True)
            for stage in list(control.stages):
                stage.close()


def _on_cluster(
    passes: Passes, graph: Graph, keys: list[Any], advance: Callable[[float], None]
) -> list[_Harvest]:
    assert passes.cluster is not None
    futures, harvests = passes.cluster.client.get(graph.nodes, keys, sync=False), []
    try:
        for future in futures:
            harvests.append(passes.cluster.result_of(future))
            advance(len(harvests) / len(keys))
    finally:
        for future in futures:
            future.release()
    return harvests
