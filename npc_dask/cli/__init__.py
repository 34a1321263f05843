"""The ``npc-dask`` command. Heavy libraries load only once a command runs."""

from npc_dask.cli.commands import app

__all__ = ["app", "main"]


def main() -> None:
    app(prog_name="npc-dask")
