"""What a run would read and hold."""

from dataclasses import asdict, dataclass
from typing import Any

from npc_dask.engine.planning.route import STRATEGIES
from npc_dask.report.notebook import plan_html
from npc_dask.report.text import plan_summary
from npc_dask.support.sizes import size_text


@dataclass(frozen=True, repr=False, kw_only=True)
class Plan:
    """Made by `plan`, from metadata alone. Sizes are in bytes; on a cluster, for each worker."""

    name: str
    sample_dim: str
    n_samples: int
    n_features: int
    """Before masks and filters."""
    strategy: str
    """One of "direct", "hold", "stage", "shuffle" and "reread"."""
    passes: int
    bytes_to_read: int
    """As decoded, over all passes."""
    n_tasks: int
    workers: int
    """0 for local threads."""
    threads: int
    budget: int
    peak_memory: int
    """The most that the pass holds, above the interpreter's own."""
    statistics_memory: int
    """The most that `estimate` holds afterwards, on this machine."""
    scratch_bytes: int

    def to_dict(self) -> dict[str, Any]:
        return asdict(self)

    def rows(self) -> list[tuple[str, str]]:
        """Labels and texts, for display."""
        threads = f"{self.threads} thread{'s' * (self.threads > 1)}"
        workers = f"{self.workers} worker{'s' * (self.workers > 1)} of {threads}"
        each = " on each worker" if self.workers else ""
        passes = "one pass" if self.passes == 1 else f"{self.passes} passes"
        return [
            ("Data", self.name),
            ("Samples", f"{self.n_samples:,} along {self.sample_dim!r}"),
            ("Features", f"{self.n_features:,}"),
            ("Strategy", f"{self.strategy}: {STRATEGIES[self.strategy]}"),
            ("To read", f"{size_text(self.bytes_to_read)} as decoded, in {passes}"),
            ("Tasks", f"{self.n_tasks:,} on {workers if self.workers else threads}"),
            (
                "Peak memory",
                f"at most {size_text(self.peak_memory)} of a budget of {size_text(self.budget)}"
                f"{each}; then {size_text(self.statistics_memory)} for the statistics",
            ),
            (
                "Scratch disk",
                size_text(self.scratch_bytes) + each if self.scratch_bytes else "none",
            ),
        ]

    def __repr__(self) -> str:
        return plan_summary(self)

    def _repr_html_(self) -> str:
        return plan_html(self)
