"""How many principal components are real? One Dask pass and a statistical test."""

import importlib
from typing import TYPE_CHECKING, Any

from npc_dask.errors import NpcError, NpcWarning
from npc_dask.version import __version__

if TYPE_CHECKING:
    from npc_dask.api import compare, compute_gram, estimate, plan
    from npc_dask.components import loadings
    from npc_dask.gram import Gram, load_gram
    from npc_dask.plans import Plan
    from npc_dask.projection import project
    from npc_dask.result import Result, load_result
    from npc_dask.scores import estimate_from_scores
    from npc_dask.simulation import simulate

__all__ = [
    "Gram",
    "NpcError",
    "NpcWarning",
    "Plan",
    "Result",
    "__version__",
    "compare",
    "compute_gram",
    "estimate",
    "estimate_from_scores",
    "load_gram",
    "load_result",
    "loadings",
    "plan",
    "project",
    "simulate",
]

# Loaded on first use, so that importing the package, and the command's help, are quick.
_HOMES = {
    "api": ("compare", "compute_gram", "estimate", "plan"),
    "components": ("loadings",),
    "gram": ("Gram", "load_gram"),
    "plans": ("Plan",),
    "projection": ("project",),
    "result": ("Result", "load_result"),
    "scores": ("estimate_from_scores",),
    "simulation": ("simulate",),
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        for module, names in _HOMES.items():
            if name in names:
                return getattr(importlib.import_module(f"{__name__}.{module}"), name)
        if name in ("plots", "sklearn"):
            return importlib.import_module(f"{__name__}.{name}")
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
