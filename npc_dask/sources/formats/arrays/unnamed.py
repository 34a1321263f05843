"""Labels for arrays whose files do not name their dimensions."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

from npc_dask.sources.base import axis_names
from npc_dask.sources.formats.arrays.labelled import Variable


def with_matched_labels(variables: Mapping[str, Variable], chosen: str) -> dict[str, Variable]:
    """Put each unnamed vector on the one axis of the data that has its length."""
    data = variables[chosen]
    matched = {}
    for name, variable in variables.items():
        if name == chosen or variable.dims != axis_names(len(variable.shape)):
            matched[name] = variable
        elif len(variable.shape) == 1 and data.shape.count(variable.shape[0]) == 1:
            dim = data.dims[data.shape.index(variable.shape[0])]
            matched[name] = replace(variable, dims=(dim,))
    return {name: one for name, one in matched.items() if name == chosen or not one.dtype.names}
