"""The first pass that chooses features, for `ld_prune` and `most_variable`."""

from __future__ import annotations

import hashlib
import json
import math
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from npc_dask.engine.kernels.blas import one_blas_thread
from npc_dask.engine.kernels.choice import Pruning, Sieve, SurveyKernel
from npc_dask.engine.planning.needs import PRUNING_BYTES, check_room
from npc_dask.engine.planning.windows import UNPLACED, window_of
from npc_dask.engine.running.identity import inputs_of
from npc_dask.engine.running.passes import Choice, Passes
from npc_dask.engine.running.resources import default_budget
from npc_dask.errors import InputError
from npc_dask.sources.base import content_stamp
from npc_dask.support.boxes import whole_box
from npc_dask.support.sizes import size_text
from npc_dask.version import __version__


def chosen(passes: Passes) -> Passes:
    """The passes that take the chosen features for their mask."""
    settings, n = passes.settings, passes.preparation.n
    limit = settings.ld_prune
    source, window = passes.samples.source, settings.ld_window
    pruning = None
    if limit is not None:
        d = passes.preparation.n_features
        budget = default_budget() if passes.cluster else passes.machine.budget
        check_room(f"Pruning {d:,} variants", PRUNING_BYTES * d, budget, "prune them in parts")
        pruning = Pruning(window_of(source, window), limit)
    saved = _saved_at(passes, pruning)
    if not (found := saved and _load(saved)):
        found = _sift(passes, pruning)
        if saved:
            _save(saved, *found)
    mask, counts = found
    notes, warnings = [], []
    if pruning:
        notes.append(f"Pruned to an r² of at most {limit:g} within {pruning.window}.")
        if unplaced := np.count_nonzero(mask & (pruning.window.places == UNPLACED)):
            warnings.append(
                f"{unplaced:,} of the kept variants have no position, so they were not pruned: "
                "leave them out with mask=, or count the window in variants, as with ld_window=200."
            )
        if limit and (chance := _linked_by_chance(n, limit)) > 0.01:
            warnings.append(
                f"Among {n:,} samples, {chance:.0%} of unlinked pairs have an r² above "
                f"{limit:g} by chance, so pruning also removes unlinked variants: raise "
                "ld_prune=, or give as mask= a list that was pruned in a larger cohort."
            )
    preparation = replace(passes.preparation, mask=mask.reshape(passes.preparation.feature_shape))
    return replace(passes, preparation=preparation, choice=Choice(counts, notes, warnings))


def _linked_by_chance(n: int, limit: float) -> float:
    """By Fisher's z."""
    z = math.atanh(math.sqrt(min(limit, 1 - 1e-12))) * math.sqrt(max(n - 3, 0))
    return math.erfc(z / math.sqrt(2))


def _saved_at(passes: Passes, pruning: Pruning | None) -> Path | None:
    """The finished choice's file in a checkpoint. Another job or other data has another name."""
    if (saving := passes.saving) is None or (stamps := saving.stamps) is None:
        return None
    stamp = stamps.of(whole_box(passes.source.shape))
    if pruning:  # the positions may come from a file beside the values, such as a .bim
        stamp += content_stamp(pruning.window.places)
    job = json.dumps([__version__, saving.identity, inputs_of(passes.preparation), stamp])
    name = f"chosen-{hashlib.blake2b(job.encode(), digest_size=8).hexdigest()}.npz"
    return None if stamps.unchecked else Path(saving.folder).expanduser() / name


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


def _sift(passes: Passes, pruning: Pruning | None) -> tuple[np.ndarray, dict[str, int]]:
    kernel = SurveyKernel(passes.preparation, passes.source.dtype, prunes=pruning is not None)
    # The variants near the end of a tile: before a step, in their joined copy, and after it.
    need = 3 * kernel.candidate_bytes * pruning.window.most_held() if pruning else 0
    if pruning and need > passes.machine.budget / 2:
        raise InputError(
            f"Pruning within {pruning.window} needs a memory budget of {size_text(2 * need)}, and "
            f"has {size_text(passes.machine.budget)}: raise memory= to that, or narrow ld_window=."
        )
    sieve = Sieve(passes.preparation, pruning, passes.settings.most_variable)
    with one_blas_thread():
        passes.scan(kernel, sieve.add)
    return sieve.mask(), dict(sieve.counts)
