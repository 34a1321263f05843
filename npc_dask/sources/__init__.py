"""Turn a path or an object into one lazy, labelled description: a `Source`."""

from npc_dask.sources.formats import open_source

__all__ = ["open_source"]
