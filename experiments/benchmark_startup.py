"""The main command and --help, beside the bare import of GPyTorch and Lightning.

    MORTGP_DATA=data python experiments/benchmark_startup.py [CHECKOUT_OF_THE_FIRST_RELEASE]

The commands take turns, each in a new process, and each one's best round counts.
"""

import compileall
import os
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

ROUNDS = 5
BARE = "`import gpytorch, lightning`"


def timed(arguments: list[str], checkout: Path) -> tuple[float, float]:
    """Seconds on the clock, and of CPU."""
    wall, cpu = time.perf_counter(), sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    environment = os.environ | {"PYTHONPATH": str(checkout)}
    subprocess.run([sys.executable, *arguments], env=environment, stdout=subprocess.DEVNULL, check=True)
    return time.perf_counter() - wall, sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - cpu


def main() -> None:
    here = Path(__file__).resolve().parents[1]
    checkouts = {"": here}
    if len(sys.argv) > 1:
        checkouts[", first release"] = Path(sys.argv[1]).resolve()
    commands = {BARE: (["-c", "import gpytorch, lightning"], here)}
    with tempfile.TemporaryDirectory() as out:
        for suffix, checkout in checkouts.items():
            compileall.compile_dir(checkout / "mortgp", quiet=1)  # as pip has done for the libraries
            script, keys = str(checkout / "scripts" / "run.py"), ["model=icm", "data=hcd_cancer"]
            commands[f"`{' '.join(keys)}`{suffix}"] = (
                [script, *keys, f"out={out}", "overwrite=true"],
                checkout,
            )
            commands[f"`--help`{suffix}"] = [script, "--help"], checkout
        rounds = [{name: timed(*command) for name, command in commands.items()} for _ in range(ROUNDS)]
    best = {name: min(times[name] for times in rounds) for name in commands}
    print("| Command | Seconds | CPU seconds | Times the import |\n|---|---|---|---|")
    for name, (wall, cpu) in best.items():
        print(f"| {name} | {wall:.2f} | {cpu:.2f} | {wall / best[BARE][0]:.2f} |")


if __name__ == "__main__":
    main()
