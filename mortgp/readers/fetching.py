"""Fetching the zip or gzip files of a source that needs no login."""

import gzip
import hashlib
import http.client
import io
import time
import urllib.error
import urllib.request
import zipfile
import zlib
from collections.abc import Mapping
from importlib.metadata import version
from pathlib import Path
from urllib.parse import urlsplit

from rich.progress import BarColumn, DownloadColumn, Progress

from mortgp.errors import MortgpError, log
from mortgp.files import write_whole
from mortgp.readers.decoding.limits import MAX_FILE_BYTES, require_unzipped_size, require_zip_size

CHECKSUMS = "SHA256SUMS"
FIRST_PAUSE = 1.0  # seconds before a retry; it doubles each time


class _BrokenTransfer(Exception):
    """A failure that another attempt may not meet."""


def download(
    folder: Path, addresses: Mapping[str, str], *, retries: int, timeout: float, refresh: bool
) -> None:
    """Fetch files into `folder` and record their checksums. One that matches its record is kept."""
    record = folder / CHECKSUMS
    lines = record.read_text(errors="replace").splitlines() if record.is_file() else []
    sums = {line[66:]: line[:64] for line in lines if line[66:]}
    for name, address in addresses.items():
        target = folder / name
        before = hashlib.sha256(target.read_bytes()).hexdigest() if target.is_file() else None
        if before and before == sums.get(name) and not refresh:
            print(f"{name}: already here")
            continue
        content = _with_retries(address, target, retries, timeout)
        write_whole(target, content)
        sums[name] = hashlib.sha256(content).hexdigest()
        write_whole(record, "".join(f"{digest}  {file}\n" for file, digest in sorted(sums.items())))
        changed = ", replacing a copy that differed" if before not in (None, sums[name]) else ""
        print(f"{name}: {len(content) / 1e6:.1f} MB{changed}", flush=True)


def checked_folder(url: str) -> str:
    """The address of the folder. It is not repeated in a refusal, since it may hold a secret."""
    if any(mark in url for mark in "@?#"):
        raise MortgpError("task.url must hold no user name, password or query. The files need no login.")
    try:
        parts = urlsplit(url)
        valid = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0
    except ValueError:
        valid = False
    if not valid or not url.isascii() or " " in url:
        raise MortgpError("task.url must be the address of a folder, starting with https:// or http://.")
    return url.rstrip("/") + "/"


def _with_retries(url: str, target: Path, retries: int, timeout: float) -> bytes:
    attempt = 0
    while True:
        try:
            return _fetch(url, target.name, timeout)
        except urllib.error.HTTPError as error:
            error.close()
            reason, passing = (
                f"HTTP {error.code} {error.reason}",
                error.code in (408, 429) or error.code >= 500,
            )
        except (OSError, http.client.HTTPException, _BrokenTransfer) as error:
            reason, passing = str(getattr(error, "reason", error)), True
        if not passing or attempt == retries:
            raise MortgpError(
                f"Cannot download {target.name}: {reason}.\n"
                f"Fetch {url} in a browser and save it as {target}, or run the command again."
            )
        attempt += 1
        log.warning(f"{target.name}: {reason}. Retry {attempt} of {retries}.")
        time.sleep(min(FIRST_PAUSE * 2 ** (attempt - 1), 60))


def _fetch(url: str, name: str, timeout: float) -> bytes:
    request = urllib.request.Request(url, headers={"User-Agent": f"mortgp/{version('mortgp')}"})
    content = io.BytesIO()
    with (
        urllib.request.urlopen(request, timeout=timeout) as response,
        Progress("{task.description}", BarColumn(), DownloadColumn(), transient=True) as progress,
    ):
        size = response.length
        bar = progress.add_task(name, total=size)
        while (size or content.tell()) <= MAX_FILE_BYTES and (chunk := response.read(1 << 16)):
            progress.advance(bar, content.write(chunk))
    if (size or content.tell()) > MAX_FILE_BYTES:
        raise MortgpError(f"{url} is larger than the limit of {MAX_FILE_BYTES:,} bytes.")
    if size and content.tell() < size:
        raise _BrokenTransfer(f"the transfer stopped after {content.tell():,} of {size:,} bytes")
    kind, check = ("gzip", _check_gzip) if name.endswith(".gz") else ("zip", _check_zip)
    try:
        check(url, content)
    except (zipfile.BadZipFile, gzip.BadGzipFile, zlib.error, EOFError, RuntimeError) as error:
        raise _BrokenTransfer(f"the answer is not a sound {kind} file") from error
    return content.getvalue()


def _check_zip(url: str, content: io.BytesIO) -> None:
    with zipfile.ZipFile(content) as archive:
        require_zip_size(url, archive)
        if archive.testzip():
            raise _BrokenTransfer("the zip file is damaged")


def _check_gzip(url: str, content: io.BytesIO) -> None:
    content.seek(0)
    with gzip.open(content) as stream:
        if stream.read(1) in (b"", b"<"):
            raise _BrokenTransfer("the answer holds no table")
        while stream.read(1 << 20):
            require_unzipped_size(url, stream.tell())
