"""Data and options, opened and checked as far as metadata allows."""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from npc_dask.api.gram import Gram, load_gram
from npc_dask.api.regression import regressed_gram, regression_of
from npc_dask.engine.planning.needs import check_extent
from npc_dask.engine.planning.preparation import Preparation
from npc_dask.engine.planning.windows import parse_window
from npc_dask.engine.running.resources import parse_size
from npc_dask.errors import InputError
from npc_dask.options import REGRESSED, Options, completed, deciding, running
from npc_dask.records.settings import GivenArray, Settings, are_for_genotypes
from npc_dask.sources.base import Request, content_stamp
from npc_dask.sources.side_inputs import chosen
from npc_dask.sources.views.samples import MOST_SAMPLES, Samples
from npc_dask.sources.views.selection import plain_selection
from npc_dask.stored.datasets import stored_kind
from npc_dask.support.labels import label_texts
from npc_dask.support.outputs import PathLike
from npc_dask.support.urls import shown


@dataclass(frozen=True)
class Opened:
    """It stands in for the data in any public function, so that a command opens them once."""

    options: Options
    samples: Samples
    preparation: Preparation
    settings: Settings
    n_components: int = 0
    """How many a command will write, whatever the count."""


def open_input(
    data: object,
    given: Mapping[str, object],
    fewest_samples: int = 2,
    table: PathLike | None = None,
) -> Gram | Opened:
    """The Gram matrix that the data is or names, or else the data opened.

    `table` is a file of further annotations, which covariates may name.
    """
    if gram := saved_gram(data, given):
        return regressed_gram(gram, completed(given), table)
    return open_data(data, completed(given), fewest_samples, table)


def open_data(
    data: object, options: Options, fewest_samples: int = 2, table: PathLike | None = None
) -> Opened:
    if isinstance(data, Opened):
        return replace(data, options=completed({**data.options, **running(options)}))
    select = plain_selection(options["select"]) if options["select"] is not None else None
    if options["ld_window"] is not None:
        parse_window(options["ld_window"])  # a typo is refused before a long scan
    allowed = range(fewest_samples, MOST_SAMPLES + 1)
    samples, mask, weights = chosen(data, request_of(options), options, select, allowed)
    opened = opened_of(samples, options, mask, weights)
    preparation, settings = opened.preparation, replace(opened.settings, select=select)
    if regression := regression_of(samples, options, settings, table):
        basis, settings, remarks = regression.basis, regression.settings, regression.remarks
        preparation = replace(preparation, removed=basis, removes_depth=regression.awaits_totals)
        samples = samples.remarking(remarks.notes, remarks.warnings)
    return Opened(options, samples, preparation, settings)


def request_of(options: Options) -> Request:
    given: dict[str, Any] = dict(options)
    return Request(
        variable=given["variable"] if isinstance(given["variable"], str) else None,
        sample_dim=given["sample_dim"],
        level=options["level"],
        storage_options=options["storage_options"],
        missing_value=tuple(given["missing_value"] or ()),
        samples=options["samples"],
        memory=None if options["memory"] is None else parse_size(options["memory"]),
        scratch=str(Path(options["scratch"]).expanduser()) if options["scratch"] else None,
        ploidy=options["ploidy"],
        # Allele frequencies need all calls on one scale.
        evens_ploidy=are_for_genotypes(options),
    )


def opened_of(
    samples: Samples,
    options: Options,
    mask: np.ndarray | None = None,
    weights: np.ndarray | None = None,
) -> Opened:
    check_extent(samples.source)
    preparation = _preparation(samples, {**options, "mask": mask, "weights": weights})
    return Opened(options, samples, preparation, _settings(samples, preparation, options))


def saved_gram(data: object, options: Mapping[str, Any]) -> Gram | None:
    """The Gram matrix that the data is, or names, or adds up to; None for any other data."""
    grams: list[Gram] = []
    parts = data if isinstance(data, list | tuple) else [data]
    storage = options.get("storage_options")
    for part in parts:
        if isinstance(part, Gram):
            grams.append(part)
        elif isinstance(part, str | os.PathLike) and stored_kind(part, storage):
            grams.append(load_gram(part, storage_options=storage))
        elif grams:
            raise InputError(f"{part} is not a Gram matrix like the first: give only one kind.")
        else:
            return None
        grams = [sum(grams[1:], grams[0])]
    if not grams:
        return None
    checked = dict(completed(options))
    made_with = grams[0].origin.settings.by_name()
    for name in deciding():
        value = checked[name]
        is_plain = isinstance(value, str | float | int | list | None)
        is_alike = is_plain and value == made_with[name]
        if name in options and name not in REGRESSED and not is_alike:
            cure = "use its sel() method" if name == "samples" else "give the data instead"
            raise InputError(f"{name}= cannot change a Gram matrix that is already made: {cure}.")
    return grams[0]


def _preparation(samples: Samples, given: dict[str, Any]) -> Preparation:
    shared = {name: given[name] for name in deciding() if name in Preparation.__annotations__}
    shared["ploidy"] = samples.source.ploidy
    return Preparation(
        labels=samples.labels,
        feature_shape=samples.source.shape[1:],
        encoding=samples.source.encoding,
        **shared,
    )


def _settings(samples: Samples, preparation: Preparation, options: Options) -> Settings:
    given: dict[str, Any] = dict(options)
    settings = {name: given[name] for name in deciding()}
    settings |= {name: _plain(given[name]) for name in ("sample_dim", "ld_window")}
    if given["samples"] is not None:
        settings["samples"] = label_texts(samples.labels[samples.order])
    for name in ("mask", "weights"):
        if isinstance(given[name], str | os.PathLike):
            settings[name] = shown(os.fspath(given[name]))
        elif given[name] is not None:
            settings[name] = GivenArray(content_stamp(getattr(preparation, name)))
    return Settings(**settings)


def _plain(value: object) -> object:
    if isinstance(value, tuple):
        return list(map(_plain, value))
    return value.item() if isinstance(value, np.generic) else value
