import pytest

from npc_dask.engine.kernels import products


@pytest.fixture(params=range(3), ids=["numpy", "avx2", "vnni"])
def each_kernel(request, monkeypatch):
    """A processor that lacks an instruction set runs the one below it again."""
    monkeypatch.setattr(products, "LEVEL", min(request.param, products.LEVEL))
