import logging
import sys

import pytest

from fem_oed import cli
from fem_oed.runtime.console import logger


@pytest.fixture
def fem_oed(monkeypatch, capsys, tmp_path):
    """Run the command in this process, in a scratch folder; give status, output and errors."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["fem-oed", *map(str, arguments)])
        status = 0
        try:
            cli.run()
        except SystemExit as ending:
            status = ending.code
        return status, *capsys.readouterr()

    yield run
    logger.setLevel(logging.NOTSET)
