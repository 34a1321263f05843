"""The wheel, as it is outside the checkout."""

import os
import subprocess
import sys
import zipfile

from tests.processes import ROOT


def test_the_wheel_is_whole_and_runs_elsewhere(tmp_path):
    build = [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path]
    subprocess.run(build, cwd=ROOT, check=True, capture_output=True)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        wheel.extractall(tmp_path / "site")
        packed = {name for name in wheel.namelist() if name.startswith("npc_dask/")}
    files = [path for path in (ROOT / "npc_dask").rglob("*.*") if path.suffix != ".pyc"]
    assert packed == {path.relative_to(ROOT).as_posix() for path in files} >= {"npc_dask/py.typed"}
    code = "import npc_dask as n; print(n.__file__, n.estimate(n.simulate()).n_components)"
    environment = {**os.environ, "PYTHONPATH": str(tmp_path / "site")}
    output = subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path, env=environment)
    assert output.decode().split() == [str(tmp_path / "site/npc_dask/__init__.py"), "3"]
