"""The YAML file that describes a cluster: a kind from a fixed list, and that kind's settings."""

from __future__ import annotations

import re
import shlex
import uuid
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from npc_dask.engine.running.resources import parse_size
from npc_dask.errors import InputError, PathError, listing

_SIZE = r"\d+(\.\d+)? ?[kKMGT]i?B?"
# These land unquoted in a job script. A variable such as $TMPDIR is all that a shell may expand.
_WORD = r"([\w@%+=:,./-]|\$\w+|\$\{\w+\})+"
_LINE = r"[^\r\n]*"
_FORMS = {
    "count": (r"[1-9]\d*", "a whole number from 1 up"),
    "seconds": (r"\d+(\.\d+)?", "a number of seconds"),
    "size": (_SIZE, 'a size, such as "16GB"'),
    "time": (r"(\d+-)?\d+(:\d\d){1,2}", 'a time, such as "01:30:00"'),
    "word": (_WORD, "one word without spaces or quotes"),
    "words": (_WORD, "a list of words without spaces or quotes"),
    "lines": (_LINE, "a list of single lines"),
    "variables": (_LINE, "a mapping of variable names to single lines"),
}
_COMMON = {"timeout": "seconds", "env": "variables"}
_BATCH = {
    **_COMMON,
    **dict.fromkeys(("jobs", "cores", "processes"), "count"),
    "memory": "size",
    "walltime": "time",
    **dict.fromkeys(("queue", "account", "interface", "host", "python"), "word"),
    **dict.fromkeys(("local_directory", "log_directory"), "word"),
    "modules": "words",
    "directives": "lines",
}
_SIZED = {**_COMMON, "workers": "count", "threads": "count", "memory": "size"}
KINDS = {
    "local": _SIZED,
    "slurm": _BATCH,
    "pbs": {**_BATCH, "resource_spec": "word"},
    "kubernetes": {**_SIZED, **dict.fromkeys(("name", "namespace", "image"), "word")},
}
_REQUIRED = {
    "slurm": ("jobs", "cores", "memory"),
    "pbs": ("jobs", "cores", "memory"),
    "kubernetes": ("image", "workers", "threads", "memory"),
}


@dataclass(frozen=True)
class ClusterFile:
    kind: str
    settings: dict[str, Any]
    """The rest of the file, which is for the kind's cluster class."""
    timeout: float
    jobs: int

    @property
    def worker_memory(self) -> int | None:
        if "memory" not in self.settings:
            return None
        workers_per_job = self.settings.get("processes", self.settings.get("cores", 1))
        return parse_size(self.settings["memory"]) // workers_per_job

    def arguments(self) -> dict[str, object]:
        """The keywords of the kind's cluster class."""
        make = {"local": _local, "kubernetes": _kubernetes}.get(self.kind, _batch)
        return make(dict(self.settings))


def read_cluster_file(path: str | Path) -> ClusterFile:
    import yaml

    try:
        # As text throughout: YAML would read a time of 1:30:00 as 5400, and the account 007 as 7.
        content = yaml.load(Path(path).read_bytes(), yaml.BaseLoader)
    except FileNotFoundError:
        raise PathError(f"There is no cluster file at {path}: check the path.") from None
    except (OSError, yaml.YAMLError) as error:
        mark = getattr(error, "problem_mark", None)
        where = f" at line {mark.line + 1}" if mark else ""
        raise InputError(f"{path} is not readable YAML{where}: see cluster_configs/.") from None
    kind = content.pop("kind", None) if isinstance(content, dict) else None
    if not isinstance(kind, str) or kind not in KINDS:
        raise InputError(f"{path} gives the kind {kind!r}: make it one of {listing(KINDS)}.")
    if unknown := [key for key in content if key not in KINDS[kind]]:
        raise InputError(
            f"{path} has the unknown key {listing(unknown)}: a {kind} cluster takes "
            f"{listing(KINDS[kind], 20)}."
        )
    if lacking := [key for key in _REQUIRED.get(kind, ()) if key not in content]:
        raise InputError(f"{path} lacks {listing(lacking)}, which a {kind} cluster needs: add it.")
    settings = {key: _value(path, key, text, KINDS[kind][key]) for key, text in content.items()}
    timeout = settings.pop("timeout", 60 if kind == "local" else 600)
    return ClusterFile(kind, settings, timeout, settings.pop("jobs", 0))


def _value(path: str | Path, key: str, value: Any, form: str) -> Any:
    pattern, description = _FORMS[form]
    container = {"words": list, "lines": list, "variables": dict}.get(form, str)
    if isinstance(value, container):
        texts = [value] if container is str else value.values() if container is dict else value
        names = value if container is dict else ()
        if all(isinstance(text, str) and re.fullmatch(pattern, text) for text in texts) and all(
            re.fullmatch(r"[A-Za-z_]\w*", name, re.ASCII) for name in names
        ):
            return int(value) if form == "count" else float(value) if form == "seconds" else value
    raise InputError(f"In {path}, {key} is not valid: give {description}.")


def _local(settings: dict[str, Any]) -> dict[str, object]:
    return {
        "n_workers": settings.get("workers"),
        "threads_per_worker": settings.get("threads", 1),
        "memory_limit": settings.get("memory", "auto"),
        "env": settings.get("env", {}),
        "host": "127.0.0.1",
        "scheduler_port": 0,
        "dashboard_address": "127.0.0.1:0",
        "worker_dashboard_address": "127.0.0.1:0",
    }


def _batch(settings: dict[str, Any]) -> dict[str, object]:
    prologue = [f"module load {module}" for module in settings.pop("modules", [])]
    prologue += [f"export {k}={shlex.quote(v)}" for k, v in settings.pop("env", {}).items()]
    scheduler = {"dashboard_address": "127.0.0.1:0"}
    if "host" in settings:
        scheduler["host"] = settings.pop("host")
    return {
        "job_extra_directives": settings.pop("directives", []),
        "job_script_prologue": prologue,
        "scheduler_options": scheduler,
        "processes": settings["cores"],
        **settings,
    }


def _kubernetes(settings: dict[str, Any]) -> dict[str, object]:
    from dask_kubernetes.operator import make_cluster_spec

    threads, memory = str(settings.pop("threads")), str(parse_size(settings.pop("memory")))
    size = {"cpu": threads, "memory": memory}
    spec = make_cluster_spec(
        name=settings.pop("name", f"npc-dask-{uuid.uuid4().hex[:10]}"),
        image=settings.pop("image"),
        n_workers=settings.pop("workers"),
        env=settings.pop("env", None),
        resources={"requests": size, "limits": size},
        worker_command=["dask", "worker", "--nthreads", threads, "--memory-limit", memory],
        # If this process is killed, the operator takes the idle cluster down.
        idle_timeout=1800,
    )
    # The library asks for dask-scheduler, a command that distributed no longer installs.
    arguments = spec["spec"]["scheduler"]["spec"]["containers"][0]["args"]
    if arguments[0] == "dask-scheduler":
        arguments[:1] = ["dask", "scheduler"]
    return {"custom_cluster_spec": spec, "shutdown_on_close": True, "quiet": True, **settings}
