import hashlib
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest

from mpiproxskip import InputError
from mpiproxskip.data import named

from .launching import cli, succeed, summary
from .samples import libsvm, numbers

GOOD = libsvm(*numbers(270)).encode()


@pytest.fixture
def server(tmp_path, monkeypatch):
    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            site.requests.append(self.path)
            self.send_response(site.status)
            self.send_header("Content-Length", len(site.body) + site.withheld)
            self.end_headers()
            self.wfile.write(site.body)

        def log_message(self, *arguments):
            pass

    site = HTTPServer(("127.0.0.1", 0), Handler)
    site.requests, site.status, site.body, site.withheld = [], 200, GOOD, 0
    monkeypatch.setenv("MPIPROXSKIP_MIRROR", f"http://127.0.0.1:{site.server_port}")
    monkeypatch.setenv("MPIPROXSKIP_DATA", str(tmp_path / "data"))
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    threading.Thread(target=site.serve_forever, args=(0.01,)).start()
    yield site
    site.shutdown()
    site.server_close()


@pytest.mark.mpi
def test_one_rank_downloads_once(tmp_path, server):
    succeed(cli("run", "-n", 3, "--data", "heart_scale", "--out", tmp_path / "run"))
    assert summary(tmp_path / "run")["data"]["rows"] == 270
    assert named.locate("heart_scale").read_bytes() == GOOD
    assert server.requests == ["/binary/heart_scale"]


@pytest.mark.parametrize(
    ("name", "fault", "message"),
    [
        ("heart_scale", {"withheld": 10}, "cut short"),
        ("heart_scale", {"status": 404}, "404"),
        ("libsvm:binary/any", {"body": b"<html>Please log in</html>"}, "not in LIBSVM format"),
        ("a1a", {}, "270 rows, not 1605"),
        ("ijcnn1", {}, "checksum"),
    ],
)
def test_a_bad_download_leaves_nothing(tmp_path, server, name, fault, message):
    vars(server).update(fault)
    with pytest.raises(InputError, match=message):
        named.locate(name)
    assert not any((tmp_path / "data").iterdir())


def test_a_matching_checksum_is_accepted(server, monkeypatch):
    monkeypatch.setitem(
        named.PUBLISHED, "own", named.Published("binary/own", 270, hashlib.sha256(GOOD).hexdigest())
    )
    assert named.locate("own").read_bytes() == GOOD
