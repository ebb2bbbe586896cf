"""The tasks. A new one is a file here, a line below and a YAML in conf/task."""

from collections.abc import Mapping
from typing import Any

from mortgp.cli.job import Task
from mortgp.cli.tasks.backtest import BacktestTask, CompareTask
from mortgp.cli.tasks.download import DownloadTask
from mortgp.cli.tasks.forecast import ForecastTask
from mortgp.cli.tasks.inspect import InspectTask
from mortgp.cli.tasks.life import LifeTask
from mortgp.cli.tasks.select import SelectTask
from mortgp.errors import unknown

TASKS: dict[str, type[Task]] = {
    task.name: task
    for task in (ForecastTask, InspectTask, BacktestTask, CompareTask, SelectTask, LifeTask, DownloadTask)
}


def create(config: Mapping[str, Any]) -> Task:
    """The task that the keys under `task` describe."""
    options = dict(config)
    if (name := str(options.pop("name", None))) not in TASKS:
        raise unknown("task", name, TASKS)
    return TASKS[name](**options)
