"""The pipeline as a user runs it: one process, with its wall time, CPU time and peak memory."""

import json
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path
from typing import Any


@dataclass(frozen=True)
class Usage:
    wall: float
    cpu: float
    megabytes: float


#: A child inherits its parent's peak memory on Linux, so a small process in between does the measuring.
_METER = """
import resource, subprocess, sys, time
began = time.perf_counter()
status = subprocess.run(sys.argv[1:], stdout=sys.stderr).returncode
used = resource.getrusage(resource.RUSAGE_CHILDREN)
print(time.perf_counter() - began, used.ru_utime + used.ru_stime, used.ru_maxrss / 1024)
sys.exit(status)
"""


def command(*words: str) -> Usage:
    """Peak memory is that of the largest single process."""
    line = [sys.executable, "-c", _METER, sys.executable, "-m", "pipeline", *words]
    done = subprocess.run(line, capture_output=True, text=True, check=False)
    if done.returncode:
        raise SystemExit(f"`{' '.join(words)}` failed:\n{done.stderr}")
    return Usage(*map(float, done.stdout.split()))


def run(folder: Path, experiment: str, *keys: str) -> tuple[Usage, dict[str, Any]]:
    usage = command("run", f"+experiment={experiment}", f"run_dir={folder}", "report=false", *keys)
    return usage, json.loads((folder / "result.json").read_text())


def validate(folder: Path, count: int, *keys: str) -> tuple[Usage, dict[str, Any]]:
    usage = command("validate", f"run_dir={folder}", f"count={count}", *keys)
    return usage, json.loads((folder / "validation.json").read_text())
