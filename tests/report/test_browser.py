"""The pages, opened from a local file in headless Chromium."""

import json
import shutil
import socket
import subprocess

import pytest

import mortgp as mg
from mortgp.report.page import backtest_page, forecast_page

CHROMIUM = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
pytestmark = pytest.mark.skipif(CHROMIUM is None, reason="Chromium is not installed")

# Added to a page, so that it says what the browser made of it.
PROBE = """<script>addEventListener("load", () => {
  const root = document.documentElement, drawn = [...document.images].filter(image => image.naturalWidth);
  document.body.textContent = `drawn ${drawn.length}, overflow ${root.scrollWidth - root.clientWidth};`;
})</script>"""


def opened(page, folder):
    """What the probe saw, the console's messages, and the addresses that the page asked for."""
    file, log = folder / "report.html", folder / "net.json"
    file.write_text(page + PROBE, encoding="utf-8")
    flags = [
        *(
            "--headless",
            "--no-sandbox",
            "--disable-gpu",
            "--disable-background-networking",
            "--no-proxy-server",
        ),
        "--host-resolver-rules=MAP * ~NOTFOUND",  # a request is logged, and goes nowhere
        *(f"--user-data-dir={folder / 'profile'}", f"--log-net-log={log}", "--enable-logging=stderr"),
        *("--window-size=500,900", "--dump-dom"),
    ]
    run = subprocess.run(
        [CHROMIUM, *flags, file.as_uri()], capture_output=True, text=True, timeout=120, check=True
    )
    events = [event.get("params", {}) for event in json.loads(log.read_text())["events"]]
    # The browser's own requests have no origin.
    requests = {
        x["url"] for x in events if "url" in x and x.get("initiator", "not an origin") != "not an origin"
    }
    return run.stdout, [line for line in run.stderr.splitlines() if ":CONSOLE" in line], requests


@pytest.mark.parametrize("kind", ["forecast", "comparison"])
def test_a_page_draws_every_picture_with_no_error_and_no_request(kind, whole, compared, tmp_path):
    if kind == "forecast":
        fitted = mg.models.create("lee_carter").fit(whole)
        page = forecast_page(fitted, fitted.forecast(2, draws=20))
    else:
        page = backtest_page(compared, whole, [("Scores", compared.scores())], "crps", [], "lee_carter")
    seen, messages, requests = opened(page, tmp_path)
    assert f"drawn {page.count('<img')}, overflow 0;" in seen and page.count("<img") >= 2
    assert not messages and not requests


def test_an_error_and_a_request_would_be_noticed(tmp_path):
    with socket.socket() as own:
        own.bind(("127.0.0.1", 0))
        address = f"http://127.0.0.1:{own.getsockname()[1]}/a.png"
        seen, messages, requests = opened(f'<img src="{address}"><script>missing()</script>', tmp_path)
    assert "drawn 0," in seen and "missing" in "".join(messages) and requests == {address}
