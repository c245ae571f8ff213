import hashlib
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import numpy as np
import pytest

from mpirecon.errors import InputError
from mpirecon.io.store.cache import DiskCache
from mpirecon.io.store.downloads import Download

CONTENT = b"weights"
SUM = hashlib.sha256(CONTENT).hexdigest()


class Choosy(BaseHTTPRequestHandler):
    """Serves /file to mpirecon alone."""

    def do_GET(self):
        is_ours = self.headers["User-Agent"].startswith("mpirecon/")
        self.send_response((200 if self.path == "/file" else 404) if is_ours else 403)
        self.end_headers()
        self.wfile.write(CONTENT)


@pytest.fixture
def address(monkeypatch, tmp_path):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with ThreadingHTTPServer(("127.0.0.1", 0), Choosy) as server:
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}"
        server.shutdown()


def test_a_download_says_who_asks(address):
    assert Download("a", f"{address}/file", SUM).fetch().read_bytes() == CONTENT


@pytest.mark.parametrize(
    ("path", "checksum", "message"),
    [("gone", SUM, "HTTP 404 Not Found"), ("file", "0" * 64, "SHA-256")],
)
def test_a_failed_download_says_why_and_leaves_nothing(address, path, checksum, message):
    download = Download("a", f"{address}/{path}", checksum)
    with pytest.raises(InputError, match=message):
        download.fetch()
    assert not [*download.path.parent.iterdir()]


def test_a_cache_of_no_size_is_neither_read_nor_written(tmp_path, monkeypatch):
    def looked_up(key, value):
        return DiskCache(tmp_path)([key], lambda: {"value": np.array(value)})["value"]

    assert (looked_up("a", 1), looked_up("a", 2)) == (1, 1)
    monkeypatch.setenv("MPIRECON_CACHE_MB", "0")
    assert (looked_up("a", 3), looked_up("b", 4)) == (3, 4)
    assert len([*tmp_path.iterdir()]) == 1
