"""The wheel, as it is outside the checkout."""

import os
import shutil
import site
import subprocess
import sys
import zipfile

from tests.processes import ROOT


def test_the_wheel_builds_without_a_compiler_and_runs_elsewhere(tmp_path):
    source = tmp_path / "source"
    built = shutil.ignore_patterns("*.so", "*.pyd", "__pycache__")
    shutil.copytree(ROOT / "npc_dask", source / "npc_dask", ignore=built)
    files = {path.relative_to(source).as_posix() for path in source.rglob("*.py*")}
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, source)
    build = [sys.executable, "-m", "build", "--wheel", "--no-isolation", "--outdir", tmp_path]
    subprocess.run(build, cwd=source, env={**os.environ, "CC": "false"}, check=True)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        wheel.extractall(tmp_path / "site")
        assert set(wheel.namelist()) >= files | {"npc_dask/py.typed"}
    code = (
        "import npc_dask as n; from npc_dask.engine.kernels.products import LEVEL; "
        "print(n.__file__, LEVEL, n.estimate((9 * n.simulate()).astype('int8')).n_components)"
    )
    # Without site's start-up files, the editable install cannot stand in for what is missing.
    environment = {**os.environ, "PYTHONPATH": os.pathsep.join(["site", *site.getsitepackages()])}
    output = subprocess.check_output(
        [sys.executable, "-S", "-c", code], cwd=tmp_path, env=environment
    )
    assert output.decode().split() == [str(tmp_path / "site/npc_dask/__init__.py"), "0", "3"]
