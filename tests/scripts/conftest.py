import importlib
import shlex
import sys

import pytest


@pytest.fixture
def tddp(tmp_path, monkeypatch, capsys):
    """Runs a command line in an empty folder, and returns what it printed."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", [*sys.path])

    def run(line):
        monkeypatch.setattr(sys, "argv", ["tddp", *shlex.split(line)])
        capsys.readouterr()
        importlib.import_module("tddp_scripts.__main__").main()
        return capsys.readouterr().out

    yield run
    sys.modules.pop("mine", None)
