"""What Hydra's launcher settings mean for threads and GPUs, and for the folds of a single run."""

import importlib
import shutil
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

from hydra.core.hydra_config import HydraConfig
from hydra.core.utils import env_override
from hydra.experimental.callback import Callback
from omegaconf import DictConfig, OmegaConf, read_write
from threadpoolctl import threadpool_limits

from mortgp.errors import MortgpError
from mortgp.runtime import torch_threads, uses_gpu, within_thread_limit

if TYPE_CHECKING:
    import submitit

SUBMITIT = ".submitit"  # the logs of cluster jobs, in a run's or a sweep's folder
_THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
_OF_ANY_CLUSTER = (
    "name",
    "timeout_min",
    "nodes",
    "tasks_per_node",
    "cpus_per_task",
    "gpus_per_node",
    "mem_gb",
    "stderr_to_stdout",
)


def cluster_name() -> str | None:
    """`slurm` or `local`, if the launcher is one of submitit's."""
    target = str(HydraConfig.get().launcher._target_)
    return target.rpartition(".")[2].removesuffix("Launcher").lower() if "submitit" in target else None


def fold_executor(run: Path) -> "submitit.Executor":
    """An executor with the settings that the launcher would give to the jobs of a sweep."""
    import submitit

    cluster, launcher = cluster_name(), HydraConfig.get().launcher
    if cluster == "slurm" and not shutil.which("srun"):
        raise MortgpError("Slurm's srun is not on the PATH. Run this on a login node of the cluster.")
    keys = [key for key in launcher if key not in ("_target_", "submitit_folder", "max_num_timeout")]
    values = cast(dict[str, Any], OmegaConf.to_container(launcher, resolve=True))
    executor = submitit.AutoExecutor(run / SUBMITIT / "%j", cluster=cluster)
    executor.update_parameters(
        **{key if key in _OF_ANY_CLUSTER else f"{cluster}_{key}": values[key] for key in keys}
    )
    return executor


class OneJobAGpu(Callback):
    """Has a sweep on this machine's GPU run a job at a time, unless the number of workers is set."""

    def on_multirun_start(self, config: DictConfig, **_: Any) -> None:
        launcher, device = config.hydra.launcher, OmegaConf.select(config, "trainer.device")
        typed = any("hydra.launcher.n_jobs=" in text for text in config.hydra.overrides.hydra)
        if typed or launcher.get("n_jobs") != -1 or device == "cpu":
            return
        if shutil.which("nvidia-smi"):  # without a driver there is no GPU, and PyTorch is slow to import
            importlib.import_module("torch")
        if device == "cuda" or uses_gpu(device):
            with read_write(launcher):
                launcher.n_jobs = 1
            print(
                "Note: jobs run one at a time, to share the GPU. For more, set trainer=cpu or hydra.launcher.n_jobs."
            )


def threads_for(jobs: int | None) -> int:
    """Each job's share of the cores. It ignores the number of workers, which thus cannot change the rounding."""
    import joblib

    return within_thread_limit(max(1, joblib.cpu_count() // jobs) if jobs else 1)


@contextmanager
def confined(threads: int) -> Iterator[None]:
    """Hold loaded libraries, and those loaded later, to `threads`; folds and chains start no processes."""
    variables = dict.fromkeys(_THREAD_VARIABLES, str(threads)) | {"LOKY_MAX_CPU_COUNT": "1"}
    with ExitStack() as stack:
        if "torch" in sys.modules:
            stack.enter_context(torch_threads(threads))
        stack.enter_context(env_override(variables))
        stack.enter_context(threadpool_limits(threads))
        yield
