"""The Hydra application, and the one place where a user's mistake becomes a few plain lines."""

import io
import sys
from collections.abc import Sequence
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
from mortgp.cli.arguments import CommandLine, offer_installed_models, quoted
from mortgp.cli.cluster import OneJobAGpu, cluster_name, fold_executor, threads_for
from mortgp.cli.folder import RunFolder
from mortgp.cli.job import Job, Settings
from mortgp.cli.signals import Terminated, stopping_on_sigterm
from mortgp.cli.sweep import Sweep, SweepFolder
from mortgp.cli.tasks.backtest import FoldTask
from mortgp.errors import MortgpError, fold_fault, foreseen, in_words, out_of_memory, unknown
from mortgp.forecast.storage import class_path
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
_ONE_JOB_A_GPU = f"++hydra.callbacks.gpu._target_={class_path(OneJobAGpu)}"


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command and return its exit status."""
    if isinstance(sys.stdout, io.TextIOWrapper) and sys.stdout.errors in ("strict", "surrogateescape"):
        sys.stdout.reconfigure(errors="backslashreplace")  # a label may be beyond the terminal's encoding
    line = CommandLine(sys.argv[1:] if argv is None else argv)
    if "--version" in line.flags:
        print(f"mortgp {__version__}")
        return 0
    try:
        with stopping_on_sigterm():
            _launch(line)
    except MissingFiles as error:
        message = f"{error}\nTo try the same command on simulated data:\n  {line.on_demo_data()}"
    except (HydraException, OmegaConfBaseException) as error:
        message = _in_plain_words(error)
    except (MortgpError, OSError, yaml.YAMLError) as error:
        print(fold_fault(error), end="", file=sys.stderr)
        message = str(error)
    except (MemoryError, RuntimeError) as error:
        if not out_of_memory(error):
            raise
        message = in_words(error)
    except Terminated:
        print("Terminated.", file=sys.stderr)
        return 143
    except KeyboardInterrupt:
        print("Interrupted.", file=sys.stderr)
        return 130
    else:
        return 0
    print(f"Error: {message}", file=sys.stderr)
    return 1


def _launch(line: CommandLine) -> None:
    offer_installed_models()
    overrides = [*_NO_HYDRA_OUTPUT, *line.overrides()]
    if not line.sweeps:
        _call_hydra([*overrides, *line.flags], Sweep())
        return
    folder, jobs = SweepFolder(line.value("out"), line.value("overwrite") is True), line.jobs()
    arguments = [f"hydra.sweep.dir={quoted(str(folder.path))}", _ONE_JOB_A_GPU, *overrides, *line.flags]
    folder.conduct(lambda sweep: _call_hydra(arguments, sweep), threads_for(jobs), jobs)


def _call_hydra(arguments: list[str], sweep: Sweep) -> None:
    # hydra.main reads sys.argv, and prints its own traceback unless told to raise.
    mistakes: list[Exception] = []

    def run_job(config: DictConfig) -> None:
        if HydraConfig.get().mode == RunMode.MULTIRUN:
            sweep.run_job(lambda: _settings(config), _run_task)
            return
        try:
            settings = _settings(config)
            _run_task(settings, RunFolder(settings.out, settings.overwrite))
        except Exception as error:
            if not foreseen(error):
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


def _settings(config: DictConfig) -> Settings:
    values = cast(dict[str, Any], OmegaConf.to_container(config, resolve=True, throw_on_missing=True))
    return Settings(**{str(key): value for key, value in values.items()})


def _run_task(settings: Settings, folder: RunFolder) -> None:
    state, task, cluster = HydraConfig.get(), tasks.create(settings.task), None
    if cluster_name() and state.mode != RunMode.MULTIRUN:
        if not isinstance(task, FoldTask):
            raise MortgpError(f"task={task.name} has no folds to send to a cluster. Add -m to send the run.")
        if task.workers != "auto":
            raise MortgpError(
                "task.workers has no effect on a cluster. Set hydra.launcher.array_parallelism."
            )
        cluster = fold_executor(folder.path)
    typed = [text.lstrip("+~").partition("=")[0] for text in state.overrides.task]
    try:
        with folder.held(), Job(settings, folder, typed, cluster) as job:
            job.notices.add(*task.idle_notices(typed))
            task.run(job)
    except KeyboardInterrupt:
        if state.mode != RunMode.MULTIRUN and folder.has_unfinished_training():
            print(
                f"Repeat the command with out={folder.path} to resume from its checkpoints.", file=sys.stderr
            )
        raise


def _in_plain_words(error: Exception) -> str:
    if isinstance(error, MissingConfigException) and "/" in (error.missing_cfg_file or ""):
        group, _, choice = str(error.missing_cfg_file).partition("/")
        if group != "hydra":
            return str(unknown(group, choice, error.options or []))
    lines = str(error).split("Config search path")[0].strip().splitlines()
    if error.__cause__ is not None:
        lines += str(error.__cause__).splitlines()[:1]
    return "\n".join(list(dict.fromkeys(text for text in lines if text and "_type=" not in text))[:6])
