"""The Hydra application, and the one place where a user's mistake becomes a few plain lines."""

import io
import sys
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, cast

import hydra
import yaml
from hydra.core.hydra_config import HydraConfig
from hydra.core.utils import env_override
from hydra.errors import HydraException, MissingConfigException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from mortgp import __version__
from mortgp.cli import tasks
from mortgp.cli.arguments import CommandLine, quoted
from mortgp.cli.folder import RunFolder, SweepFolder
from mortgp.cli.job import Job, Settings
from mortgp.errors import MortgpError, unknown
from mortgp.readers import MissingFiles

_PACKAGE = Path(__file__).resolve().parents[1]
CONF = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf"  # wheel, or checkout

# Hydra must write nothing for a run that fails. As overrides, these hold under a user's own primary config.
_NO_HYDRA_OUTPUT = (
    "hydra/job_logging=none",
    "hydra/hydra_logging=none",
    "hydra.run.dir=.",
    "hydra.output_subdir=null",
)


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command and return its exit status."""
    if isinstance(sys.stdout, io.TextIOWrapper) and sys.stdout.errors in ("strict", "surrogateescape"):
        sys.stdout.reconfigure(errors="backslashreplace")  # a label may be beyond the terminal's encoding
    line = CommandLine(sys.argv[1:] if argv is None else argv)
    if "--version" in line.flags:
        print(f"mortgp {__version__}")
        return 0
    try:
        _launch(line)
    except MissingFiles as error:
        message = f"{error}\nTo try the same command on simulated data:\n  {line.on_demo_data()}"
    except (HydraException, OmegaConfBaseException) as error:
        message = _in_plain_words(error)
    except (MortgpError, OSError, yaml.YAMLError) as error:
        message = str(error)
    except MemoryError:
        message = "Out of memory. Select fewer series, ages or years, or ask for fewer draws."
    except KeyboardInterrupt:
        print("Interrupted.", file=sys.stderr)
        return 130
    else:
        return 0
    print(f"Error: {message}", file=sys.stderr)
    return 1


def _launch(line: CommandLine) -> None:
    overrides = [*_NO_HYDRA_OUTPUT, *line.overrides()]
    if not line.sweeps:
        _call_hydra([*overrides, *line.flags])
        return
    out, overwrite = line.value("out"), line.value("overwrite")
    with SweepFolder(out, overwrite is True) as path:
        _call_hydra([f"hydra.sweep.dir={quoted(str(path))}", *overrides, *line.flags])


def _call_hydra(arguments: list[str]) -> None:
    # hydra.main reads sys.argv, and prints its own traceback unless told to raise.
    mistakes: list[MortgpError] = []

    def run_job(config: DictConfig) -> None:
        try:
            _run_job(config)
        except MortgpError as error:
            if HydraConfig.get().mode == RunMode.MULTIRUN:
                raise
            mistakes.append(error)  # raised through Hydra, it would come with a line of Hydra's own

    original, sys.argv = sys.argv, [sys.argv[0], *arguments]
    try:
        with env_override({"HYDRA_FULL_ERROR": "1"}):
            hydra.main(str(CONF), "config", version_base="1.3")(run_job)()
    finally:
        sys.argv = original
    if mistakes:
        raise mistakes[0]


def _run_job(config: DictConfig) -> None:
    state = HydraConfig.get()
    if state.mode != RunMode.MULTIRUN:
        _run_task(config, None)
        return
    folder = Path(state.sweep.dir, state.sweep.subdir)
    print(f"\nJob {state.job.num}: {' '.join(text.lstrip('+') for text in state.overrides.task)}")
    try:
        if config.out and Path(config.out).expanduser() != Path(state.sweep.dir):
            raise MortgpError("A sweep's folder is set by out= on the command line, and by nothing else.")
        _run_task(config, folder)
    except MissingFiles:
        raise
    except MortgpError as error:
        # Hydra goes on to the other jobs, and then raises the first failure alone.
        print(f"Error in job {state.job.num}: {error}", file=sys.stderr)
        raise MortgpError("Not every job of the sweep finished; the reasons are above.") from error
    finally:
        with suppress(OSError):
            folder.rmdir()  # Hydra made it; this removes it only if it is empty


def _run_task(config: DictConfig, folder: Path | None) -> None:
    values = cast(dict[str, Any], OmegaConf.to_container(config, resolve=True, throw_on_missing=True))
    settings = Settings(**{str(key): value for key, value in values.items()})
    task = tasks.create(settings.task)
    typed = [text.lstrip("+~").partition("=")[0] for text in HydraConfig.get().overrides.task]
    with Job(settings, RunFolder(folder or settings.out, settings.overwrite), typed) as job:
        task.run(job)


def _in_plain_words(error: Exception) -> str:
    if isinstance(error, MissingConfigException) and "/" in (error.missing_cfg_file or ""):
        group, _, choice = str(error.missing_cfg_file).partition("/")
        if group != "hydra":
            return str(unknown(group, choice, error.options or []))
    lines = str(error).split("Config search path")[0].strip().splitlines()
    if error.__cause__ is not None:
        lines += str(error.__cause__).splitlines()[:1]
    return "\n".join(list(dict.fromkeys(text for text in lines if text and "_type=" not in text))[:6])
