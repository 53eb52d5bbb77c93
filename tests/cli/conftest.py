import shlex
import sys
from pathlib import Path
from typing import NamedTuple

import pytest

from pipeline.cli.main import main

TANK = """
s: 0.5
parameters:
  gain: {distribution: normal, nominal: 2, relative_std: 0.1}
  tau: {distribution: uniform, nominal: 10, percent: 20}
plant:
  transfer_function: {num: [gain], den: [tau, 1]}
controller:
  pid: {kp: 3, ki: 0.5}
saturation: [1]
"""


class Outcome(NamedTuple):
    status: int
    out: str
    err: str


@pytest.fixture
def cli(tmp_path, monkeypatch, capsys):
    """Run a command line in this process, in a folder that holds only tank.yaml."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    Path("tank.yaml").write_text(TANK)

    def call(line, *words):
        return Outcome(main([*shlex.split(line), *words]), *capsys.readouterr())

    return call


@pytest.fixture
def refusal(cli):
    """Run a command line that must end with status 2, one message and no new file. Return the message."""

    def call(line, *words):
        before = set(Path().rglob("*"))
        status, out, err = cli(line, *words)
        assert (status, out, err.count("\n"), err[:7]) == (2, "", 1, "Error: "), err
        assert set(Path().rglob("*")) == before
        return err

    return call
