"""W&B never costs a result: the real client, against a stand-in server on loopback."""

import gzip
import json
import os
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import pytest
from harness import call, wandb_runs

from ppoison import dashboard
from ppoison.tracking import to_wandb
from ppoison.tracking.to_wandb import client

PROJECT = {"id": "p", "name": "ppoison", "entity": {"id": "e", "name": "team"}}


class Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        server, body = self.server, self.rfile.read(int(self.headers.get("Content-Length", 0)))
        body = gzip.decompress(body) if self.headers.get("Content-Encoding") == "gzip" else body
        server.bodies.append(body)
        if server.fault == "down" or (server.fault == "after init" and server.started):
            return self.send_error(503)
        if server.fault == "hangs" and server.started:
            return server.closed.wait()
        data = {"viewer": {"id": "u", "entity": "team", "username": "me", "flags": "{}", "teams": {"edges": []}}}
        if b"upsertBucket" in body:
            name = json.loads(body)["variables"]["name"]
            data, server.started = {"upsertBucket": {"bucket": {"id": name, "name": name, "project": PROJECT}}}, True
        if b"createRunFiles" in body:
            address = f"http://127.0.0.1:{server.server_port}/files"
            files = [{"name": name, "uploadUrl": address} for name in json.loads(body)["variables"]["files"]]
            data = {"createRunFiles": {"runID": "r", "uploadHeaders": [], "files": files}}
        content = json.dumps({"data": data}).encode()
        self.send_response(200)
        self.send_header("Content-Length", str(len(content)))
        self.end_headers()
        self.wfile.write(content)

    do_PUT = do_POST

    def log_message(self, *args):
        pass


@pytest.fixture
def server():
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.fault, server.started, server.bodies, server.closed = None, False, [], threading.Event()
        server.handle_error = lambda *args: None
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        del os.environ["WANDB_MODE"]
        os.environ.update(
            WANDB_BASE_URL=f"http://127.0.0.1:{server.server_port}", WANDB_API_KEY="0" * 40, no_proxy="127.0.0.1"
        )
        to_wandb._failures.cache_clear()  # an earlier server may have had this port
        client().teardown()
        yield server
        client().teardown()
        server.closed.set()
        server.shutdown()


@pytest.fixture
def waits(monkeypatch):
    """What each job allowed its courier, and whether its result was on disk by then."""
    seen, close = [], to_wandb.Courier.close

    def spy(courier, seconds):
        seen.append((seconds, len(list(Path().rglob("result.json")))))
        return close(courier, seconds)

    monkeypatch.setattr(to_wandb.Courier, "close", spy)
    return seen


@pytest.mark.slow
@pytest.mark.parametrize(("fault", "mode"), [("down", "online"), ("after init", "null"), ("hangs", "null")])
def test_a_faulty_server_costs_one_bounded_wait_and_no_result(project, server, waits, fault, mode):
    server.fault = fault
    outcome = project.run(f"-m logger=wandb logger.mode={mode} defense.eps=0,0.9")
    assert waits == [(15, 1), *[(0, 2)] * (mode == "online")]
    assert outcome.err.count("did not reach W&B") == 1
    kept = [run for folder in outcome.folder.glob("wandb/offline-run-*") for run in wandb_runs(folder)]
    assert sorted(run["summary"]["l1_test"] for run in kept) == pytest.approx([0, 0.9], abs=1e-5)
    assert all(run["state"] == "finished" and "samples" in run["summary"] for run in kept)


@pytest.mark.slow
def test_a_working_server_gets_the_run(project, server, monkeypatch):
    monkeypatch.setattr(to_wandb.WandbTracker, "write_table", lambda *args: None)  # the stand-in has no artifacts
    monkeypatch.setattr(to_wandb, "FINISH_SECONDS", 90)
    outcome = project.run("logger=wandb")
    assert not list(outcome.folder.glob("wandb/offline-run-*")), outcome.err
    assert any(b"attacker_acc" in body for body in server.bodies)


def test_a_home_that_cannot_be_written_and_a_strangers_netrc_cost_nothing(project):
    (project.folder / "netrc").write_text("default login anonymous password me@example.invalid")
    os.environ.update({f"WANDB_{name}_DIR": str(project.folder / "netrc/home") for name in ("DATA", "CACHE", "CONFIG")})
    os.environ.update(WANDB_BASE_URL="http://127.0.0.1:9")
    del os.environ["WANDB_MODE"]
    client().teardown()
    outcome = project.run("logger=wandb")
    client().teardown()
    (run,) = wandb_runs(outcome.folder)
    assert "Warning: W&B" not in outcome.err
    assert run["summary"]["attacker_acc"] == outcome.result["attacker_acc"]
    assert "samples" in run["summary"]


def test_any_trackers_fault_is_a_warning(project, monkeypatch):
    for name in ("write_point", "write_table", "write_summary"):
        monkeypatch.setattr(f"ppoison.tracking.CSVTracker.{name}", lambda *args: 1 / 0)
    outcome = project.run()
    assert outcome.result["queries_used"] == 100
    assert outcome.err.count("ZeroDivisionError") == 1


def test_the_dashboard_names_a_project_that_is_not_there(server):
    assert "team/nowhere" in call(dashboard.main, ["--entity", "team", "--project", "nowhere"]).err
