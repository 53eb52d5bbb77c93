"""The pipeline as a user runs it: one process, with its wall time, CPU time and peak memory."""

import json
import os
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any


@dataclass(frozen=True)
class Usage:
    wall: float
    cpu: float
    megabytes: float


def command(*words: str) -> Usage:
    """Peak memory is the driver's: Linux reports the largest single process."""
    with tempfile.TemporaryFile("w+") as log:
        began = time.perf_counter()
        process = subprocess.Popen([sys.executable, "-m", "pipeline", *words], stdout=log, stderr=log)
        _, status, usage = os.wait4(process.pid, 0)
        wall, process.returncode = time.perf_counter() - began, os.waitstatus_to_exitcode(status)
        if process.returncode:
            log.seek(0)
            raise SystemExit(f"`{' '.join(words)}` failed:\n{log.read()}")
    return Usage(wall, usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024)


def run(folder: Path, experiment: str, *keys: str) -> tuple[Usage, dict[str, Any]]:
    usage = command("run", f"+experiment={experiment}", f"run_dir={folder}", "report=false", *keys)
    return usage, json.loads((folder / "result.json").read_text())


def validate(folder: Path, count: int, *keys: str) -> tuple[Usage, dict[str, Any]]:
    usage = command("validate", f"run_dir={folder}", f"count={count}", *keys)
    return usage, json.loads((folder / "validation.json").read_text())
