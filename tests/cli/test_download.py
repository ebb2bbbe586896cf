"""`task=download`, against a server on loopback. No test calls WHO."""

import hashlib
import io
import threading
import zipfile
from http.server import BaseHTTPRequestHandler, HTTPServer
from types import SimpleNamespace

import pytest

from mortgp.readers.who import download as who_download


def zipped(text):
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w") as archive:
        archive.writestr("pop", text)
    return content.getvalue()


@pytest.fixture
def server(command, monkeypatch, tmp_path):
    """Answers with each of `faults` in turn, and then with `body`."""
    state = SimpleNamespace(body=zipped("invented"), faults=[], agents=[], folder=tmp_path / "data/who")

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            state.agents.append(self.headers["User-Agent"])
            fault = state.faults.pop(0) if state.faults else 200
            body = b"<html>Please wait</html>" if fault == "page" else state.body
            self.send_response(fault if isinstance(fault, int) else 200)
            self.send_header("Content-Length", str(len(body)))
            self.end_headers()
            self.wfile.write(body[:20] if fault == "cut" else body)

        def log_message(self, *_):
            pass

    monkeypatch.setattr(who_download, "FIRST_PAUSE", 0)
    monkeypatch.setenv("no_proxy", "*")
    with HTTPServer(("127.0.0.1", 0), Handler) as httpd:
        threading.Thread(target=httpd.serve_forever, args=(0.01,), daemon=True).start()
        state.url = f"http://127.0.0.1:{httpd.server_port}"
        state.run = lambda *more, url=state.url: command(
            "task=download", "data=who", f"task.url='{url}'", *more
        )
        yield state
        httpd.shutdown()


def test_files_arrive_with_checksums_and_are_fetched_once(server):
    server.faults = [503, "cut", "page"]
    assert server.run().status == 0
    digest = hashlib.sha256(server.body).hexdigest()
    assert (server.folder / "SHA256SUMS").read_text().splitlines() == [
        f"{digest}  {name}" for name in sorted(who_download.FILES)
    ]
    assert all((server.folder / name).read_bytes() == server.body for name in who_download.FILES)
    assert len(server.agents) == 12 + 3
    assert (server.folder / "morticd10_add.zip").is_file()
    assert all(agent.startswith("mortgp/") for agent in server.agents)
    (server.folder / "mort_pop.zip").write_bytes(b"damaged")
    assert server.run().out.count("already here") == 11
    assert (server.folder / "mort_pop.zip").read_bytes() == server.body


def test_a_failed_refresh_keeps_the_old_file_and_a_good_one_replaces_it(server):
    one = "task.files=[mort_pop.zip]", "task.refresh=true"
    server.run(*one)
    before = {file: file.read_bytes() for file in server.folder.iterdir()}
    server.body, server.faults = zipped("revised"), ["cut"] * 4
    assert "stopped after 20" in server.run(*one).err
    assert {file: file.read_bytes() for file in server.folder.iterdir()} == before
    assert "replacing a copy" in server.run(*one).out


def test_a_refusal_is_not_retried_and_gives_the_address(server):
    server.faults = [403]
    assert f"Fetch {server.url}/mort_country_codes.zip" in server.run().err
    assert (len(server.agents), server.folder.exists()) == (1, False)


def test_a_file_past_the_limit_is_refused(server, monkeypatch):
    monkeypatch.setattr(who_download, "MAX_FILE_BYTES", 10)
    assert "larger than the limit" in server.run().err


def test_passwords_and_mistakes_are_refused_before_any_request(server):
    result = server.run(url=server.url.replace("//", "//me:hunter2@"))
    assert "no user name, password" in result.err
    assert "hunter2" not in result.err + result.out
    assert "Unknown WHO file" in server.run("task.files=[other.zip]").err
    assert "goes with data=who" in server.run("data=hmd").err
    assert not server.agents
