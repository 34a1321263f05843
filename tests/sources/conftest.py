import pickle

import numpy as np
import pytest

from npc_dask.sources.base import Request
from npc_dask.sources.decoding import unpack
from npc_dask.sources.dispatch import open_source
from npc_dask.sources.stamps import Stamps


@pytest.fixture(scope="session")
def describe():
    """Open data as the product does."""
    return lambda data, **request: open_source(data, Request(**request))


@pytest.fixture(scope="session")
def contents():
    """A source's decoded values, read as a worker would: after pickling, in uneven boxes."""

    def read(source):
        reader = pickle.loads(pickle.dumps(source.data))
        reader.check()
        stamps = Stamps(source.data)
        stored = np.empty(source.shape, source.dtype)
        edges = [sorted({0, length // 3, length - 1, length}) for length in source.shape]
        for cell in reversed(list(np.ndindex(*(len(cuts) - 1 for cuts in edges)))):
            box = tuple(slice(cuts[i], cuts[i + 1]) for cuts, i in zip(edges, cell, strict=True))
            values = reader.read(box)
            assert (values.shape, values.dtype) == (stored[box].shape, source.dtype)
            assert Stamps(reader).of(box) == stamps.of(box)
            stored[box] = values
        return unpack(stored, source.encoding)

    return read


@pytest.fixture(scope="session")
def labels():
    return lambda source, name: np.asarray(source.coords[name].values).tolist()


@pytest.fixture(scope="session")
def truncate():
    def cut(path, share=0.7):
        data = path.read_bytes()
        path.write_bytes(data[: int(len(data) * share)])

    return cut
