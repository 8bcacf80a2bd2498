"""Servers for the tests, each in a thread and on a free port of the loopback address."""

import json
import threading
from contextlib import contextmanager
from dataclasses import asdict
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from types import SimpleNamespace

import bars

from ppoison.deploy import bundle
from ppoison.deploy.description import Description
from ppoison.deploy.server import running

CLASSES = [str(number) for number in range(bars.K)]


def bars_file(path="api.pt", defense="base:NoDefense", network=None, **described):
    """An export of the bars' classifier, without the cost of a job."""
    spec = {"arch": "bars.Net", "shape": (1, bars.SIDE, bars.SIDE), "classes": bars.K, "mean": [0], "std": [1]}
    entry = {
        "victim": {"spec": spec, "state_dict": (network or bars.trained()).state_dict()},
        "surrogate": None,
        "defense": {"class": f"ppoison.defenses.{defense}", "options": {}},
        "description": asdict(Description(CLASSES, 1, [bars.SIDE] * 2)) | described,
    }
    bundle.write(Path(path), entry, None)
    return Path(path)


@contextmanager
def served(file, port=0, **options):
    """ppoison's own server. It gives the address."""
    with running.opened(running.ServerOptions(Path(file), port=port, trust=True, device="cpu", **options)) as (
        server,
        socket,
    ):
        address = f"http://127.0.0.1:{socket.getsockname()[1]}"
        (thread := threading.Thread(target=server.run, args=([socket],))).start()
        try:
            yield address
        finally:
            server.should_exit = True
            thread.join()


@contextmanager
def mock_api(respond):
    """Someone else's API. `respond(request)` gives JSON content, or (status, content, headers)."""
    seen = []

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
            seen.append(
                request := SimpleNamespace(method=self.command, path=self.path, headers=self.headers, body=body)
            )
            reply = respond(request)
            status, content, headers = reply if isinstance(reply, tuple) else (200, reply, {})
            content = content if isinstance(content, bytes) else json.dumps(content).encode()
            self.send_response(status)
            for name, value in {"Content-Length": len(content), **headers}.items():
                self.send_header(name, str(value))
            self.end_headers()
            self.wfile.write(content)

        do_GET = do_POST

        def log_message(self, *arguments):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.handle_error = lambda *arguments: None  # a client that has timed out
        threading.Thread(target=server.serve_forever, args=[0.01]).start()
        try:
            yield SimpleNamespace(url=f"http://127.0.0.1:{server.server_port}", seen=seen)
        finally:
            server.shutdown()
