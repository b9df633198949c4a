"""Time `volagg --help` and the weekly Treasury replay, as whole processes.

    python benchmarks/startup.py

The replay runs once with an empty cache of compiled kernels, and then with that cache warm.
"""

import os
import resource
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

CONFIG = Path(__file__).parents[1] / "configs/treasury_weekly.toml"
RUNS = 5


def run(arguments: list[str], cache: str) -> tuple[float, float, bool]:
    """Seconds on the wall and on the CPU, and whether the command said that it was compiling."""
    command = [sys.executable, "-m", "stream_volagg.cli.main", *arguments]
    environment = os.environ | {"NUMBA_CACHE_DIR": cache}
    wall, cpu = time.perf_counter(), child_cpu()
    result = subprocess.run(command, env=environment, capture_output=True, text=True)
    if result.returncode:
        sys.exit(result.stderr)
    return time.perf_counter() - wall, child_cpu() - cpu, "Compiling" in result.stderr


def child_cpu() -> float:
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def report(name: str, arguments: list[str], cache: str, runs: int = RUNS) -> None:
    wall, cpu, compiling = zip(*(run(arguments, cache) for _ in range(runs)), strict=True)
    print(
        f"{name:28} {statistics.median(wall):6.2f} s  ({statistics.median(cpu):.2f} s of CPU)"
        + ("  said that it was compiling" if any(compiling) else "")
    )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        replay = ["replay", "--config", str(CONFIG), "--out", f"{folder}/out.npz"]
        report("volagg --help", ["--help"], folder)
        for model in ("paper", "adaptive"):
            report(f"replay, {model}, first run", [*replay, "--model", model], folder, runs=1)
            report(f"replay, {model}, warm", [*replay, "--model", model], folder)
