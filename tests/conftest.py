import os
import shutil
from pathlib import Path

import numpy as np
import pytest
from hypothesis import settings

# S3 clients get dummy credentials, and never ask a cloud's metadata service.
os.environ.update(
    AWS_ACCESS_KEY_ID="testing", AWS_SECRET_ACCESS_KEY="testing", AWS_EC2_METADATA_DISABLED="true"
)

# Without this, scikit-learn skips one of its estimator checks.
os.environ["SCIPY_ARRAY_API"] = "1"

START = Path.cwd()  # tests change it, and NPC_DASK_DATA may be relative

settings.register_profile("quick", derandomize=True, deadline=None, database=None, max_examples=60)
settings.load_profile("quick")


def need(available, what):
    """Skip without something that a developer may lack. CI has everything, so there it fails."""
    if not available:
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(f"needs {what}")


@pytest.fixture(autouse=True)
def same_draws_in_any_order(request):
    """Tests share their module's RNG, and which of them one process runs differs by the run."""
    if generator := getattr(getattr(request.module, "RNG", None), "bit_generator", None):
        generator.state = np.random.PCG64(list(request.node.originalname.encode())).state


@pytest.fixture(scope="session")
def shared():
    """The folder of real data sets: the one that NPC_DASK_DATA names, else beside the checkout."""
    beside = Path(__file__).resolve().parents[2] / "shared" / "data"
    folder = START / (os.environ.get("NPC_DASK_DATA") or beside)
    need(folder.is_dir(), "the data sets of docs/data.md, in the folder that NPC_DASK_DATA names")
    return folder


@pytest.fixture(scope="session")
def program():
    """Find a system program by name."""

    def find(name):
        need(shutil.which(name), name)
        return shutil.which(name)

    return find


@pytest.fixture(scope="module")
def two_workers():
    from distributed import Client

    cluster = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": None}
    with Client(**cluster, host="127.0.0.1", set_as_default=False, silence_logs=50) as client:
        yield client


def pytest_make_parametrize_id(val, argname):
    """Bytes may hold the time, as gzip's do, and parallel workers must collect the same names."""
    return argname if isinstance(val, bytes) else None
