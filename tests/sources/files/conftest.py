import functools
import http.server
import io
import re
import threading
from pathlib import Path

import pytest

from npc_dask.support import retries


class Handler(http.server.SimpleHTTPRequestHandler):
    def log_message(self, *words):
        pass

    def send_header(self, keyword, value):
        if keyword != "Last-Modified" or self.server.dates:
            super().send_header(keyword, value)

    def list_directory(self, path):
        return super().list_directory(path) if self.server.lists else self.send_error(403)

    def send_head(self):
        fault = self.server.fault(self)
        if fault and fault != "cut":
            return self.send_error(fault)
        span = re.match(r"bytes=(\d*)-(\d*)", self.headers.get("Range", ""))
        path = Path(self.translate_path(self.path))
        if not (span and path.is_file() and self.server.ranges):
            return super().send_head()
        whole = path.read_bytes()
        start = int(span[1]) if span[1] else max(0, len(whole) - int(span[2]))
        body = whole[start : int(span[2]) + 1 if span[1] and span[2] else None]
        self.send_response(206)
        self.send_header("Content-Range", f"bytes {start}-{start + len(body) - 1}/{len(whole)}")
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        return io.BytesIO(body[: len(body) // 2] if fault else body)


@pytest.fixture
def web(tmp_path, monkeypatch):
    """`tmp_path` on loopback. `fault(request)` may give a status, or "cut" for half an answer."""
    monkeypatch.setattr(retries, "RETRY_PAUSES", (0,) * 6)
    handler = functools.partial(Handler, directory=tmp_path)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        server.socket.listen(64)
        server.handle_error = lambda *words: None
        server.fault, server.ranges, server.lists, server.dates = lambda _: None, True, True, True
        server.url = f"http://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server
        server.shutdown()
