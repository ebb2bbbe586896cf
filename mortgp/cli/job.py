"""What every task is given: the settings as plain values, the data, the notices and the run folder."""

import io
import logging
from abc import abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Self

import pandas as pd
import yaml
from pydantic import BeforeValidator, Field

from mortgp import __version__
from mortgp.cli import from_fit
from mortgp.cli.arguments import COVARIATE_FILES, TASK_FILES, with_mappings
from mortgp.cli.csv_text import csv_parts
from mortgp.cli.folder import CONFIG, STAMP, RunFolder, write_csv
from mortgp.cli.scratch import clear_dead_scratch
from mortgp.cli.sources import DataConfig
from mortgp.data import MortalityData
from mortgp.errors import MortgpError, listing, log, unknown
from mortgp.files import write_whole
from mortgp.forecast import Model
from mortgp.forecast.fitted import MAX_SEED
from mortgp.forecast.forecast import MAX_HORIZON
from mortgp.forecast.identity import code_digest
from mortgp.forecast.model import DEVICES
from mortgp.forecast.options import Options
from mortgp.models.registry import code_named_in, described
from mortgp.readers.decoding.locate import named_files

if TYPE_CHECKING:
    import submitit


def _as_sums(value: Any) -> list[list[str]]:
    entries = [] if value is None else value if isinstance(value, list) else [value]
    lists = [entry if isinstance(entry, list) else [entry] for entry in entries]
    if not all(entry and all(isinstance(name, str) for name in entry) for entry in lists):
        raise ValueError("it should list factors or lists of factors, such as [cause,[cause,sex]]")
    return list({frozenset(entry): list(dict.fromkeys(entry)) for entry in lists}.values())


Sums = Annotated[list[list[str]], BeforeValidator(_as_sums)]  # each entry is the factors of one sum


class Settings(Options):
    """The command's top-level keys. A task, a model and a data config each validate their own."""

    name: ClassVar[str] = "mortgp"
    task: Annotated[dict[str, Any], BeforeValidator(with_mappings)]
    model: dict[str, Any]
    data: Annotated[dict[str, Any], BeforeValidator(with_mappings)]
    trainer: dict[str, Any]
    horizon: int = Field(strict=True, ge=0, le=MAX_HORIZON)
    seed: int = Field(strict=True, ge=0, le=MAX_SEED)
    draws: int | None = Field(strict=True, ge=2, le=1_000_000)
    save_draws: bool = Field(True, strict=True)
    out: str | None = Field(min_length=1)
    overwrite: bool = Field(strict=True)

    def stamp(self) -> str:
        """The first line of `config.yaml`. It imports the user's code that the settings name."""
        code = code_digest(code_named_in([self.model, self.task, self.trainer]))
        return f"{STAMP} {__version__}, with code {code}\n"

    def task_files(self) -> list[str]:
        """The files that the keys under `task` name, and those of covariates."""
        names = []
        for key in (*TASK_FILES, *COVARIATE_FILES):
            value: Any = {"task": self.task, "data": self.data}
            for part in key.split("."):
                value = value.get(part) if isinstance(value, dict) else None
            names += [x for x in (value if isinstance(value, list) else [value]) if x and isinstance(x, str)]
        return names

    def inputs(self) -> list[Path]:
        """The files that the run is to read. A key that names none is left for its reader to refuse."""
        listed = self.data.get("sources")
        sources = [
            x for x in (self.data, *(listed if isinstance(listed, list) else ())) if isinstance(x, dict)
        ]
        files = []
        for name in (*self.task_files(), *(x.get(key) for x in sources for key in ("path", "exposures"))):
            with suppress(MortgpError, TypeError):
                files += named_files(name or ())
        return files


class Notices(logging.Handler):
    """Prints each warning of the `mortgp` logger once, as it comes, and keeps it for the run's files."""

    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self.seen: list[str] = []

    def emit(self, record: logging.LogRecord) -> None:
        self.add(record.getMessage())

    def add(self, *notices: str) -> None:
        for notice in notices:
            if notice not in self.seen:
                self.seen.append(notice)
                print(f"Note: {notice}", flush=True)


class Job:
    """One run of one task. It collects notices while it is open as a context."""

    def __init__(
        self,
        settings: Settings,
        folder: RunFolder,
        typed: Sequence[str] = (),
        cluster: "submitit.Executor | None" = None,
    ) -> None:
        self.cluster = cluster  # where folds are sent, if not to this machine
        self.typed = typed  # the keys that were set on the command line
        self.settings, self.folder = settings, folder
        self.trainer = dict(settings.trainer)  # what goes on to Lightning
        self.device = self.trainer.pop("device", "auto")
        if self.device not in DEVICES:
            raise unknown("device", self.device, DEVICES)
        self.notices = Notices()
        self._unbridged: MortalityData | None = None

    def __enter__(self) -> Self:
        log.addHandler(self.notices)
        return self

    def __exit__(self, *_: object) -> None:
        log.removeHandler(self.notices)

    def read_data(self) -> MortalityData:
        config = DataConfig(**self.settings.data)
        data = config.read(self.settings.seed)
        if config.icd_changes is not None:
            self._unbridged, data = data, data.bridge_icd(config.icd_changes)
        self.notices.add(*data.provenance.notices)
        return data

    def create_model(self) -> Model:
        """Call this after `read_data`, so that a data error does not wait for the model's libraries."""
        return described(self.settings.model)

    @contextmanager
    def writing(self, data: MortalityData) -> Iterator[Path]:
        """`RunFolder.writing`, with the two files that every run has, and the plot of bridged data."""
        with self.folder.writing() as folder:
            config = yaml.safe_dump(self.settings.options(), sort_keys=False, allow_unicode=True)
            write_whole(folder / CONFIG, self.settings.stamp() + config)
            write_csv(folder / "data.csv", _table(data))
            if self._unbridged is not None:
                write_whole(folder / "icd_changes.png", self._bridge_picture(self._unbridged))
            yield folder

    def _bridge_picture(self, unbridged: MortalityData) -> bytes:
        from mortgp.report.plots import bridge_chart  # matplotlib is slow to import

        image = io.BytesIO()
        figure = bridge_chart(unbridged, self.settings.data["icd_changes"])
        figure.savefig(image, format="png", dpi=130, metadata={"Software": None})
        return image.getvalue()


def _table(data: MortalityData) -> pd.DataFrame:
    """A table with no cause reads back as all causes, so a sum of only some says that it is one."""
    partial = data.provenance.all_causes is False and "cause" not in data.grid.factors
    return (data.with_factor("cause", "some_causes") if partial else data).to_frame()


def holds_run(folder: Path, settings: Settings, typed: Sequence[str] = ()) -> bool:
    """Whether the folder holds a whole run that this code made from these settings and the same data."""
    clear_dead_scratch(folder)
    try:
        config, table = (folder / CONFIG).read_bytes().decode(), (folder / "data.csv").read_bytes()
        earlier = yaml.safe_load(config)
    except (OSError, ValueError, yaml.YAMLError):
        return False
    if isinstance(given := settings.task.get("from_fit"), str):
        settings = settings.with_options(
            model=from_fit.opened(from_fit.file_of(given), settings.model, typed)[1]
        )
    place = {"out": None, "overwrite": None}
    if not isinstance(earlier, dict) or earlier | place != settings.options() | place:
        return False
    if not config.startswith(settings.stamp()):
        raise MortgpError(
            f"{folder} holds this job as other code ran it: mortgp, or your model or kernel, has changed since.\n"
            "Choose another out=, or add overwrite=true to run every job again."
        )
    for name in settings.task_files():  # of which the folder keeps no copy
        file = Path(name).expanduser()
        if not file.exists() or file.stat().st_mtime > (folder / CONFIG).stat().st_mtime:
            return False
    return table == b"".join(csv_parts(_table(Job(settings, RunFolder(folder, True)).read_data())))


class Task(Options):
    """Something that the command does. Its fields are the keys under `task`."""

    name: ClassVar[str]
    unused: ClassVar[tuple[str, ...]] = ()  # the top-level keys that it does not read

    def idle_notices(self, typed: Sequence[str]) -> list[str]:
        """Of its own keys, and of those typed, that have no effect."""
        unread = [key for key in typed if key.split(".")[0] in self.unused]
        notices = [f"task.{notice}" for notice in self._idle_notices()]
        return [*notices, f"{listing(unread)}: no effect on task={self.name}."] if unread else notices

    def further_files(self) -> list[str]:
        """Patterns for what it writes beyond `RUN_FILES`, so that an input of such a name is refused before the fit."""
        return []

    @abstractmethod
    def run(self, job: Job) -> None:
        """Do the work, write the run folder, and print a summary."""
