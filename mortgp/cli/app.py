"""The Hydra application, and the one place where a user's mistake becomes a few plain lines.

The numerical libraries are imported only once a job runs, so `--help` does not wait for them.
"""

import io
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import hydra
import yaml
from hydra.core.utils import env_override
from hydra.errors import HydraException, MissingConfigException
from omegaconf import DictConfig
from omegaconf.errors import OmegaConfBaseException

import mortgp
from mortgp.cli.arguments import CommandLine, offer_installed_models, quoted
from mortgp.cli.collector import spare_the_imports
from mortgp.cli.signals import Terminated, stopping_on_sigterm
from mortgp.errors import MissingFiles, MortgpError, fold_fault, in_words, out_of_memory, unknown

if TYPE_CHECKING:
    from mortgp.cli.sweep import Sweep

_PACKAGE = Path(__file__).resolve().parents[1]
CONF = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf"  # wheel, or checkout

# Hydra must write nothing for a run that fails. As overrides, these hold under a user's own primary config.
_NO_HYDRA_OUTPUT = (
    "hydra/job_logging=none",
    "hydra/hydra_logging=none",
    "hydra.run.dir=.",
    "hydra.output_subdir=null",
)
_ONE_JOB_A_GPU = "++hydra.callbacks.gpu._target_=mortgp.cli.cluster.OneJobAGpu"


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command and return its exit status."""
    if isinstance(sys.stdout, io.TextIOWrapper) and sys.stdout.errors in ("strict", "surrogateescape"):
        sys.stdout.reconfigure(errors="backslashreplace")  # a label may be beyond the terminal's encoding
    if argv is None:
        spare_the_imports()
    line = CommandLine(sys.argv[1:] if argv is None else argv)
    if "--version" in line.flags:
        print(f"mortgp {mortgp.__version__}")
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
        _call_hydra([*overrides, *line.flags], None)
        return
    from mortgp.cli.cluster import threads_for
    from mortgp.cli.sweep import SweepFolder

    folder, jobs = SweepFolder(line.value("out"), line.value("overwrite") is True), line.jobs()
    arguments = [f"hydra.sweep.dir={quoted(str(folder.path))}", _ONE_JOB_A_GPU, *overrides, *line.flags]
    folder.conduct(lambda sweep: _call_hydra(arguments, sweep), threads_for(jobs), jobs)


def _call_hydra(arguments: list[str], sweep: "Sweep | None") -> None:
    # hydra.main reads sys.argv, and prints its own traceback unless told to raise.
    mistakes: list[Exception] = []

    def run_job(config: DictConfig) -> None:
        from mortgp.cli.running import run

        if mistake := run(config, sweep):
            mistakes.append(mistake)

    original, sys.argv = sys.argv, [sys.argv[0], *arguments]
    try:
        with env_override({"HYDRA_FULL_ERROR": "1"}):
            hydra.main(str(CONF), "config", version_base="1.3")(run_job)()
    finally:
        sys.argv = original
    if mistakes:
        raise mistakes[0]


def _in_plain_words(error: Exception) -> str:
    if isinstance(error, MissingConfigException) and "/" in (error.missing_cfg_file or ""):
        group, _, choice = str(error.missing_cfg_file).partition("/")
        if group != "hydra":
            return str(unknown(group, choice, error.options or []))
    lines = str(error).split("Config search path")[0].strip().splitlines()
    if error.__cause__ is not None:
        lines += str(error.__cause__).splitlines()[:1]
    return "\n".join(list(dict.fromkeys(text for text in lines if text and "_type=" not in text))[:6])
