"""Servers that compress what they send, or say that they do."""

import gzip
import io
import re
from pathlib import Path

import nibabel
import numpy as np
import pytest
from numpy.testing import assert_array_equal

VOLUMES = np.random.default_rng(0).standard_normal((20, 30, 10, 16))


@pytest.mark.parametrize(
    ("name", "habit"),
    [
        ("x.nii", "compresses if allowed"),
        ("x.nii.gz", "compresses if allowed"),
        ("x.nii", "always compresses"),
        ("x.nii.gz", "only labels"),
    ],
)
def test_the_values_are_the_files_own(tmp_path, web, monkeypatch, describe, contents, name, habit):
    def send_head(self):
        path = Path(self.translate_path(self.path))
        if not path.is_file():
            return self.send_error(404)
        body, headers = path.read_bytes(), {}
        if habit != "compresses if allowed" or "gzip" in self.headers.get("Accept-Encoding", ""):
            body = body if habit == "only labels" else gzip.compress(body, 0, mtime=0)
            headers["Content-Encoding"] = "gzip"
        if span := re.match(r"bytes=(\d+)-(\d+)", self.headers.get("Range", "")):
            start, size = int(span[1]), len(body)
            body = body[start : int(span[2]) + 1]
            headers["Content-Range"] = f"bytes {start}-{start + len(body) - 1}/{size}"
        self.send_response(206 if span else 200)
        for key, value in {**headers, "Content-Length": len(body)}.items():
            self.send_header(key, str(value))
        self.end_headers()
        return io.BytesIO(body)

    monkeypatch.setattr(web.RequestHandlerClass.func, "send_head", send_head)
    nibabel.Nifti1Image(VOLUMES, np.eye(4)).to_filename(tmp_path / name)
    assert_array_equal(contents(describe(f"{web.url}/{name}")), VOLUMES)
