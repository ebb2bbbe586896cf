"""`task=download`, against a server on loopback. No test calls WHO or Eurostat."""

import gzip
import hashlib
import io
import threading
import zipfile
from http.server import BaseHTTPRequestHandler, HTTPServer
from types import SimpleNamespace

import pytest

from mortgp.readers import fetching
from mortgp.readers.who import download as who_download


def zipped(text):
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w") as archive:
        archive.writestr("pop", text)
    return content.getvalue()


@pytest.fixture
def server(command, monkeypatch, tmp_path):
    """Answers with each of `faults` in turn, and then with `body`."""
    state = SimpleNamespace(
        body=zipped("invented"), faults=[], agents=[], paths=[], folder=tmp_path / "data/who"
    )

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            state.agents.append(self.headers["User-Agent"])
            state.paths.append(self.path)
            fault = state.faults.pop(0) if state.faults else 200
            body = b"<html>Please wait</html>" if fault == "page" else state.body
            self.send_response(fault if isinstance(fault, int) else 200)
            self.send_header("Content-Length", str(len(body)))
            self.end_headers()
            self.wfile.write(body[:20] if fault == "cut" else body)

        def log_message(self, *_):
            pass

    monkeypatch.setattr(fetching, "FIRST_PAUSE", 0)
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
    monkeypatch.setattr(fetching, "MAX_FILE_BYTES", 10)
    assert "larger than the limit" in server.run().err


def test_passwords_and_mistakes_are_refused_before_any_request(server):
    result = server.run(url=server.url.replace("//", "//me:hunter2@"))
    assert "no user name, password" in result.err
    assert "hunter2" not in result.err + result.out
    assert "Unknown WHO file" in server.run("task.files=[other.zip]").err
    assert "goes with data=who" in server.run("data=hmd").err
    assert not server.agents


def test_eurostats_files_are_fetched_as_the_error_advises_and_then_read(server, command):
    table = "freq,unit,sex,age,geo\\TIME_PERIOD\t2000 \t2001 \nA,NR,F,Y90,SE\t{0} \t{0} \n"
    advice = "'task.files=[demo_magec,demo_pjan]'"
    assert advice in command("task=inspect", "data=eurostat").err
    server.body, server.faults = gzip.compress(b"<queued/>"), ["page"]
    assert "holds no table" in server.run("data=eurostat", advice.strip("'")).err
    for dataset, value in (("demo_magec", 20), ("demo_pjan", 100)):
        server.body = gzip.compress(table.format(value).encode())
        assert server.run("data=eurostat", f"task.files=[{dataset}]").status == 0
        assert server.paths[-1] == f"/{dataset}?format=TSV&compressed=true"
    assert server.run("data=eurostat").out.count("already here") == 2
    assert "SWE" in command("task=inspect", "data=eurostat").out
    assert "Unknown Eurostat dataset" in server.run("data=eurostat", "task.files=[demo_mager]").err
