"""Runs Python code in a process of its own, which can import the tests' helpers."""

import os
import subprocess
import sys
import textwrap
from pathlib import Path


def start(code, *arguments, **variables):
    environment = os.environ | {"PYTHONPATH": str(Path(__file__).parent)} | variables
    command = [sys.executable, "-c", textwrap.dedent(code), *map(str, arguments)]
    return subprocess.Popen(command, env=environment, stdout=subprocess.PIPE, text=True)


def run(code, *arguments, **variables):
    """What it printed."""
    with start(code, *arguments, **variables) as process:
        try:
            output = process.communicate(timeout=300)[0]
        finally:
            process.kill()
    assert process.returncode == 0
    return output
