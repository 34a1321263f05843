"""The first pass that chooses features, for `ld_prune` and `most_variable`."""

from __future__ import annotations

import hashlib
import json
import math
from collections import Counter
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from dask.task_spec import TaskRef

from npc_dask.engine.kernels.blas import one_blas_thread
from npc_dask.engine.kernels.choice import Candidates, Rule, Sieve, candidate_bytes, survey
from npc_dask.engine.planning.windows import UNPLACED, Window, window_of
from npc_dask.engine.running.columns import Column
from npc_dask.engine.running.execute import Cluster, Progress, persevere
from npc_dask.engine.running.graph import Graph
from npc_dask.engine.running.identity import inputs_of
from npc_dask.engine.running.passes import Passes
from npc_dask.engine.running.tasks import Job, panels
from npc_dask.engine.running.threads import run_on_threads
from npc_dask.errors import InputError
from npc_dask.support.boxes import whole_box
from npc_dask.support.progress import progress_bar
from npc_dask.support.sizes import size_text
from npc_dask.version import __version__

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
    saved = _saved_at(passes)
    if not (found := saved and _load(saved)):
        found = _sift_all(passes, rule, window)
        if saved:
            _save(saved, *found)
    mask, counts = found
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


def _saved_at(passes: Passes) -> Path | None:
    """The finished choice's file in a checkpoint. Another job or other data has another name."""
    if passes.checkpoint is None or (stamps := passes.stamps()) is None:
        return None
    stamp = stamps.of(whole_box(passes.source.shape))
    job = json.dumps([__version__, passes.identity(), inputs_of(passes.preparation), stamp])
    name = f"chosen-{hashlib.blake2b(job.encode(), digest_size=8).hexdigest()}.npz"
    return None if stamps.unchecked else Path(passes.checkpoint).expanduser() / name


def _load(path: Path) -> tuple[np.ndarray, dict[str, int]] | None:
    try:
        with np.load(path, allow_pickle=False) as file:
            return file["mask"], json.loads(file["counts"].item())
    except Exception:  # absent or damaged, and so computed again
        return None


def _save(path: Path, mask: np.ndarray, counts: dict[str, int]) -> None:
    with suppress(OSError):  # the next pass says what is wrong with the folder
        path.parent.mkdir(parents=True, exist_ok=True)
        np.savez_compressed(path, mask=mask, counts=json.dumps(counts))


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
    with progress_bar("Pruning" if window else "Variances", passes.progress) as advance:

        def attempt() -> list[_Harvest]:
            graph = Graph(job, passes.array)
            keys = _chain(graph, rule, window)
            if passes.cluster:
                return _on_cluster(passes.cluster, graph, keys, advance)
            return _on_threads(graph, keys, advance)

        harvests = persevere(attempt)
    mask = np.zeros(math.prod(job.route.tiling.shape), bool)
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
    job: Job, rule: Rule, tiles: range, column: Column | None, *_gate: object
) -> Candidates:
    with np.errstate(invalid="ignore", over="ignore"):
        return survey(panels(job, tiles, column), job.preparation, rule)


def _sift(sieve: Sieve, found: Candidates, first: int, places: np.ndarray, lowest: int) -> Sieve:
    with one_blas_thread():
        return sieve.after(found, first, places, lowest)


def _harvest(sieve: Sieve, is_final: bool) -> _Harvest:
    return sieve.chosen["index"][: None if is_final else 0].copy(), sieve.counts


def _on_threads(graph: Graph, keys: list[Any], advance: Progress) -> list[_Harvest]:
    shares = {key: done / len(keys) for done, key in enumerate(keys, 1)}

    def after_task(key: Any, *_: Any) -> None:
        if key in shares:
            advance(shares[key])

    return run_on_threads(graph, keys, after_task)


def _on_cluster(
    cluster: Cluster, graph: Graph, keys: list[Any], advance: Progress
) -> list[_Harvest]:
    futures, harvests = cluster.submit(graph.nodes, keys), []
    try:
        for future in futures:
            harvests.append(cluster.result_of(future))
            advance(len(harvests) / len(keys))
    finally:
        for future in futures:
            future.release()
    return harvests
