"""What cibuildwheel runs on each installed wheel.

The C modules are optional, so a build in which they fail still gives a wheel, only a slow one.
"""

import importlib
import platform
import sys

import npc_dask

# The C code is written for GCC and Clang, and the products for x86.
expected = []
if sys.platform != "win32":
    expected += ["engine.kernels._linkage", "stats.paper._triples"]
    if platform.machine() == "x86_64":
        expected += ["engine.kernels._products"]
for name in expected:
    importlib.import_module(f"npc_dask.{name}")

data = npc_dask.simulate(n_components=3)
for values in (data, (9 * data).astype("int8")):
    assert npc_dask.estimate(values, method="auto").n_components == 3
print(f"{npc_dask.__file__} counts rightly, with {len(expected)} compiled modules.")
