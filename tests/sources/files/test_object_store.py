"""A store on an S3 server that this test starts, and that can be made to fail."""

import collections
import logging
import threading

import pytest
import s3fs
import xarray as xr
from distributed import Client
from moto.server import DomainDispatcherApplication, create_backend_app
from typer.testing import CliRunner
from werkzeug.serving import make_server

import npc_dask
from npc_dask import NpcError
from npc_dask.cli import app
from npc_dask.sources.files.locations import Location
from npc_dask.sources.stamps import Stamps
from npc_dask.stored.datasets import check_store_output
from npc_dask.support import retries
from npc_dask.support.outputs import check_not_an_input, destination
from tests.reference import assert_is_gram_of, spiked

pytestmark = pytest.mark.xdist_group("s3")

X = spiked(12, (12_000,))
SECRET = "a-very-secret-key"
URL = "s3://bucket/x.zarr"


class Flaky:
    """Answers the first `failures` requests for each chunk with `status`."""

    def __init__(self):
        self.app = DomainDispatcherApplication(create_backend_app)
        self.fail(0)
        self.refuses_to_store = ()

    def fail(self, failures, status="403 Forbidden"):
        self.failures, self.status, self.seen = failures, status, collections.Counter()

    def __call__(self, environ, start_response):
        path = environ["PATH_INFO"]
        if environ["REQUEST_METHOD"] == "PUT" and path.endswith(self.refuses_to_store):
            start_response("403 Forbidden", [("Content-Type", "application/xml")])
            return [b"<Error><Code>AccessDenied</Code><Message>No</Message></Error>"]
        if environ["REQUEST_METHOD"] == "GET" and "/data/0." in path:
            self.seen[path] += 1
            if self.seen[path] <= self.failures and path.endswith(("0.1", "0.4")):
                start_response(self.status, [("Content-Type", "application/xml")])
                return [f"<Error><Code>Odd</Code><Message>{SECRET}</Message></Error>".encode()]
        return self.app(environ, start_response)


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    flaky = Flaky()
    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    http = make_server("127.0.0.1", 0, flaky, threaded=True)
    threading.Thread(target=http.serve_forever, daemon=True).start()
    flaky.options = {"key": "id", "secret": SECRET, "endpoint_url": f"http://127.0.0.1:{http.port}"}
    local = tmp_path_factory.mktemp("s3") / "x.zarr"
    data = xr.DataArray(X, {"time": range(12)}, ("time", "f"), "data").chunk(f=2000)
    data.to_zarr(local, zarr_format=2)
    system = s3fs.S3FileSystem(**flaky.options)
    system.mkdir("bucket")
    system.put(str(local), "bucket/x.zarr", recursive=True)
    yield flaky
    http.shutdown()


@pytest.mark.parametrize(("failures", "status"), [(0, ""), (2, "403 Forbidden"), (2, "500 Error")])
def test_the_local_answer_even_when_requests_fail(server, failures, status):
    server.fail(failures, status)
    gram = npc_dask.compute_gram(URL, storage_options=server.options)
    assert_is_gram_of(gram, X)
    assert (gram.origin.warnings, gram.origin.notes) == ([], [])
    assert max(server.seen.values()) == failures + 1


def test_workers_read_it_and_credentials_are_stored_nowhere(server, tmp_path):
    server.fail(1)
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with Client(n_workers=1, threads_per_worker=2, **loopback):
        result = npc_dask.estimate(URL, storage_options=server.options, checkpoint=tmp_path / "c")
    assert_is_gram_of(result.gram, X)
    result.save(tmp_path / "result.zarr")
    result.to_html(tmp_path / "report.html")
    written = [path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()]
    assert any(URL.encode() in content for content in written)
    assert not any(SECRET.encode() in content for content in written)


def test_a_lasting_failure_names_the_chunk_and_no_secret(server, monkeypatch):
    monkeypatch.setattr(retries, "RETRY_PAUSES", (0, 0))
    server.fail(99)
    flags = [f"--storage-options={key}={value}" for key, value in server.options.items()]
    outcome = CliRunner().invoke(app, ["estimate", URL, *flags])
    assert outcome.exit_code == 2
    assert f"Cannot read {URL}/data/0." in outcome.stderr and "403 Forbidden" in outcome.stderr
    assert "***" in outcome.stderr and SECRET not in outcome.output
    with pytest.raises(NpcError, match="no file or folder at s3://bucket/other"):
        npc_dask.compute_gram("s3://bucket/other", storage_options=server.options)


def test_urls_print_without_credentials():
    location = Location.of("https://me:password@example.org/x.zarr?token=abc")
    assert str(location) == "https://example.org/x.zarr"
    assert location.scrub(OSError("me:password with token=abc")) == "*** with ***"


def names_in(server, prefix):
    system = s3fs.S3FileSystem(**server.options)
    system.invalidate_cache()
    return [name for name in system.find("bucket") if name.startswith(f"bucket/{prefix}")]


def test_stamps_see_a_chunk_that_another_client_replaced(server, describe):
    server.fail(0)
    other = s3fs.S3FileSystem(**server.options, skip_instance_cache=True)
    other.copy("bucket/x.zarr/", "bucket/copy.zarr/", recursive=True)
    reader = describe("s3://bucket/copy.zarr", storage_options=server.options).data
    before = Stamps(reader)
    other.copy("bucket/copy.zarr/data/0.0", "bucket/copy.zarr/data/0.5")
    boxes = [(slice(0, 12), slice(0, 10_000)), (slice(0, 12), slice(10_000, 12_000))]
    assert [before.of(box) == Stamps(reader).of(box) for box in boxes] == [True, False]


@pytest.mark.parametrize("name", ["out.zarr", "out.nc"])
def test_an_output_is_whole_or_absent(server, name):
    server.fail(0)
    target = destination(f"s3://bucket/{name}", server.options)
    old, new = npc_dask.compute_gram(X), npc_dask.compute_gram(2 * X)

    def save_badly(gram):
        server.refuses_to_store = ("gram/.zarray", name)
        with pytest.raises(NpcError, match=f"Cannot write s3://bucket/{name} .*403 Forbidden"):
            gram.save(target, overwrite=True)
        server.refuses_to_store = ()

    save_badly(old)
    assert not names_in(server, name)
    old.save(target)
    with pytest.raises(NpcError, match="already exists"):
        new.save(target)
    save_badly(new)
    assert_is_gram_of(npc_dask.load_gram(target), X)
    new.save(target, overwrite=True)
    assert_is_gram_of(npc_dask.load_gram(target), 2 * X)
    assert not names_in(server, ".partial")


@pytest.mark.parametrize(
    ("url", "words"),
    [
        ("s3://nowhere/out.zarr", "bucket or folder that exists"),
        ("s3://other", "whole bucket"),
        ("s3://bucket/out.tif", r"not be a \.tif file.*\.zarr or \.nc"),
        ("s3://bucket/x.zarr", "would change the input"),
        ("s3://bucket/x.zarr/data", "would change the input"),
        (f"http://127.0.0.1:1/out.zarr?sig={SECRET}", r"out\.zarr: give a local path"),
    ],
)
def test_outputs_that_are_refused_before_the_pass(server, url, words):
    target = destination(url, server.options)
    with pytest.raises(NpcError, match=words):
        check_not_an_input(target, [URL])
        check_store_output(target, overwrite=True)
