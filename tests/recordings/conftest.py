import gc
import re
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest


class _Handler(BaseHTTPRequestHandler):
    def log_message(self, *_):
        pass

    def do_GET(self):
        self.answer(self.server.faults.pop(0) if self.server.faults else self.server.always)

    def answer(self, fault):
        server = self.server
        body = server.files.get(self.path)
        server.ranges.append(self.headers["Range"])
        if isinstance(fault, tuple):  # a status, and when to ask again
            self.send_response(fault[0])
            self.send_header("Retry-After", fault[1])
            return self.end_headers()
        if isinstance(body, str):
            self.send_response(302)
            self.send_header("Location", body)
            return self.end_headers()
        if body is None or isinstance(fault, int):
            return self.send_error(fault if isinstance(fault, int) else 404)
        start, stop, total = 0, len(body), len(body)
        asked = fault != "ignore range" and re.fullmatch(r"bytes=(\d+)-(\d*)", self.headers["Range"] or "")
        if asked:
            start, stop = int(asked[1]), min(int(asked[2] or total) + 1, total)
            if start >= total:
                return self.send_error(416)
        self.send_response(206 if asked else 200)
        if asked:
            self.send_header("Content-Range", f"bytes {start}-{stop - 1}/{total}")
        if fault != "drop without length":
            self.send_header("Content-Length", str(stop - start))
        self.send_header("ETag", f'"{hash(body)}"')
        self.end_headers()
        if fault in ("drop", "stall", "drop without length"):
            stop = (start + stop) // 2
        server.sent += stop - start
        self.wfile.write(body[start:stop])
        if fault == "stall":
            server.closing.wait(10)


@pytest.fixture
def server():
    """Serves ``files`` on loopback: bytes, or a path to redirect to. Each GET suffers the next of ``faults``, and
    after those ``always``."""
    # A server thread that collected an h5py object would wait for the lock that its client holds.
    gc.disable()
    httpd = ThreadingHTTPServer(("127.0.0.1", 0), _Handler)
    httpd.files, httpd.faults, httpd.always, httpd.ranges, httpd.sent = {}, [], None, [], 0
    httpd.closing = threading.Event()
    httpd.handle_error = lambda *_: None  # clients hang up on purpose
    httpd.url = f"http://127.0.0.1:{httpd.server_port}"
    threading.Thread(target=httpd.serve_forever, args=(0.02,), daemon=True).start()
    yield httpd
    httpd.closing.set()
    httpd.shutdown()
    httpd.server_close()
    gc.enable()


@pytest.fixture(autouse=True)
def never_the_public_bucket(monkeypatch):
    monkeypatch.setenv("NWB_MIXDPFA_ALLEN_URL", "not-an-address")
    monkeypatch.setenv("no_proxy", "127.0.0.1")
