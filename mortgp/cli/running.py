"""From a composed config to a finished task, alone or as a job of a sweep."""

import sys
from typing import Any, cast

from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from mortgp.cli import tasks
from mortgp.cli.cluster import cluster_name, fold_executor
from mortgp.cli.folder import RunFolder
from mortgp.cli.job import Job, Settings
from mortgp.cli.sweep import Sweep
from mortgp.cli.tasks.backtest import FoldTask
from mortgp.errors import MortgpError, foreseen


def run(config: DictConfig, sweep: Sweep | None) -> Exception | None:
    """A single run's mistake is returned: raised through Hydra, it would come with a line of Hydra's own."""
    if HydraConfig.get().mode == RunMode.MULTIRUN:
        (sweep or Sweep()).run_job(lambda: _settings(config), _run_task)
        return None
    try:
        settings = _settings(config)
        _run_task(settings, RunFolder(settings.out, settings.overwrite, settings.inputs()))
    except Exception as error:
        if not foreseen(error):
            raise
        return error
    return None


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
    folder.refuse_inputs(task.further_files())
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
