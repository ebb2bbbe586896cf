"""`task=download`: fetch the files of a source that needs no registration."""

from pathlib import Path
from typing import ClassVar

from pydantic import Field

from mortgp.cli.job import Job, Task
from mortgp.cli.sources import DataConfig
from mortgp.errors import MortgpError, listing
from mortgp.readers.who.download import CHECKSUMS, download

_OF_THE_FOLDER = ("data.root", "data.path", "data.source")


class DownloadTask(Task):
    """Fetch the WHO files into the folder that `data=who` reads."""

    name: ClassVar[str] = "download"
    unused = ("model", "trainer", "horizon", "draws", "save_draws", "seed", "overwrite")
    url: str
    files: list[str] | None = Field(min_length=1)
    retries: int = Field(strict=True, ge=0, le=20)
    timeout: float = Field(gt=0, le=3600)
    refresh: bool = Field(strict=True)

    def run(self, job: Job) -> None:
        data = DataConfig(**job.settings.data)
        if data.source != "who" or data.sources:
            raise MortgpError(
                "task=download goes with data=who. HMD and HCD need a registration: "
                "fetch their files yourself from https://www.mortality.org."
            )
        if isinstance(data.path, list) or job.settings.out:
            raise MortgpError("task=download writes into one folder: data.path, else who under data.root.")
        folder = Path(data.path or Path(data.root or "data", "who")).expanduser()
        if folder.is_file():
            raise MortgpError(f"{folder} is a file, and task=download needs a folder.")
        if selection := [key for key in job.typed if key.startswith("data.") and key not in _OF_THE_FOLDER]:
            job.notices.add(f"{listing(selection)}: no effect on task=download, which fetches whole files.")
        download(
            folder,
            self.url,
            files=self.files,
            retries=self.retries,
            timeout=self.timeout,
            refresh=self.refresh,
        )
        print(f"\nThe files are in {folder}, and their checksums in {CHECKSUMS} there.")
        print("WHO allows non-commercial use, with a credit and a disclaimer, which reports carry.")
