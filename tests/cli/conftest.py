import json
from pathlib import Path
from typing import NamedTuple

import pytest

from robustcvx.cli import main


class Ran(NamedTuple):
    code: int
    out: str
    err: str

    @property
    def json(self):
        assert self.code == 0, self.err
        return json.loads(self.out)


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    """Run the command in an empty folder."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("ROBUSTCVX_DEBUG", raising=False)

    def run(*arguments):
        code = main(arguments)
        return Ran(code, *capsys.readouterr())

    return run


@pytest.fixture(scope="session")
def stackloss():
    return Path(__file__).resolve().parents[2] / "examples" / "stackloss.csv"
