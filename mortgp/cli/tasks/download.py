"""`task=download`: fetch the files of a source that needs no registration."""

from pathlib import Path
from typing import ClassVar

from pydantic import Field

from mortgp.cli.job import Job, Task
from mortgp.cli.sources import DataConfig
from mortgp.errors import MortgpError, listing
from mortgp.readers.eurostat import datasets as eurostat
from mortgp.readers.fetching import CHECKSUMS, checked_folder, download
from mortgp.readers.who import download as who

_SOURCES = {"who": who, "eurostat": eurostat}
_OF_THE_FOLDER = ("data.root", "data.path", "data.source")


class DownloadTask(Task):
    """Fetch WHO's or Eurostat's files into the folder that their reader reads."""

    name: ClassVar[str] = "download"
    unused = ("model", "trainer", "horizon", "draws", "save_draws", "seed", "overwrite")
    url: str | None
    files: list[str] | None = Field(min_length=1)
    retries: int = Field(strict=True, ge=0, le=20)
    timeout: float = Field(gt=0, le=3600)
    refresh: bool = Field(strict=True)

    def run(self, job: Job) -> None:
        data = DataConfig(**job.settings.data)
        if data.source not in _SOURCES or data.sources:
            raise MortgpError(
                "task=download goes with data=who or data=eurostat. HMD and HCD need a registration: "
                "fetch their files yourself from https://www.mortality.org."
            )
        if isinstance(data.path, list) or job.settings.out:
            raise MortgpError(
                f"task=download writes into one folder: data.path, else {data.source} under data.root."
            )
        folder = Path(data.path or Path(data.root or "data", data.source)).expanduser()
        if folder.is_file():
            raise MortgpError(f"{folder} is a file, and task=download needs a folder.")
        if selection := [key for key in job.typed if key.startswith("data.") and key not in _OF_THE_FOLDER]:
            job.notices.add(f"{listing(selection)}: no effect on task=download, which fetches whole files.")
        source = _SOURCES[data.source]
        addresses = source.addresses(self.files or source.FILES, checked_folder(self.url or source.URL))
        download(folder, addresses, retries=self.retries, timeout=self.timeout, refresh=self.refresh)
        print(f"\nThe files are in {folder}, and their checksums in {CHECKSUMS} there.")
        print(source.TERMS)
