"""How many principal components are real? One Dask pass and a statistical test.

Start with ``help(npc_dask.estimate)``. `loadings`, `project`, `reconstruct` and `attach` go on from
its result. `npc_dask.plots` draws it, and `npc_dask.sklearn.AutoPCA` fits into a pipeline.

Examples
--------
All other examples go on from here.

>>> import numpy as np
>>> import npc_dask
>>> data = npc_dask.simulate(n_samples=60, n_features=2_000, n_components=3)
>>> gram = npc_dask.compute_gram(data)
>>> result = npc_dask.estimate(data)
>>> result.recommended
3
"""

import importlib
from typing import TYPE_CHECKING, Any

from npc_dask.errors import NpcError, NpcWarning
from npc_dask.version import __version__

if TYPE_CHECKING:
    from npc_dask import plots as plots
    from npc_dask import sklearn as sklearn
    from npc_dask.api.components.attaching import attach
    from npc_dask.api.components.loadings import loadings
    from npc_dask.api.components.projection import project
    from npc_dask.api.components.reconstruction import reconstruct
    from npc_dask.api.from_scores import estimate_from_scores
    from npc_dask.api.functions import compare, compute_gram, estimate, plan
    from npc_dask.api.gram import Gram, load_gram
    from npc_dask.api.planning import Plan
    from npc_dask.api.result import Result, load_result
    from npc_dask.api.simulation import simulate

__all__ = [
    "Gram",
    "NpcError",
    "NpcWarning",
    "Plan",
    "Result",
    "__version__",
    "attach",
    "compare",
    "compute_gram",
    "estimate",
    "estimate_from_scores",
    "load_gram",
    "load_result",
    "loadings",
    "plan",
    "project",
    "reconstruct",
    "simulate",
]

# Loaded on first use, so that importing the package, and the command's help, are quick.
_HOMES = {
    "functions": ("compare", "compute_gram", "estimate", "plan"),
    "components.attaching": ("attach",),
    "components.loadings": ("loadings",),
    "gram": ("Gram", "load_gram"),
    "planning": ("Plan",),
    "components.projection": ("project",),
    "components.reconstruction": ("reconstruct",),
    "result": ("Result", "load_result"),
    "from_scores": ("estimate_from_scores",),
    "simulation": ("simulate",),
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        for module, names in _HOMES.items():
            if name in names:
                return getattr(importlib.import_module(f"{__name__}.api.{module}"), name)
        if name in ("plots", "sklearn"):
            return importlib.import_module(f"{__name__}.{name}")
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
