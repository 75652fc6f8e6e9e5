import io
import sys
import time

import pytest

from numpyro_tpsmooth.runtime.progress import Progress


class Terminal(io.StringIO):
    def isatty(self):
        return True


class Notebook(io.StringIO):
    __module__ = "ipykernel.iostream"


def written(monkeypatch, stream, seconds, enabled=True):
    """What a job writes that takes a second for each draw."""
    clock = [0]
    with monkeypatch.context() as patch:
        patch.setattr(sys, "stderr", stream)
        patch.setattr(time, "monotonic", lambda: clock[0])
        with Progress("Sampling", "draw", enabled, seconds) as progress:
            for clock[0] in range(1, seconds + 1):
                progress.advance("so far")
    return stream.getvalue()


def test_a_log_gets_an_occasional_plain_line(monkeypatch):
    lines = [f"Sampling: draw {k} of 70 after {k} s, so far\n" for k in (4, 35, 66)]
    assert written(monkeypatch, io.StringIO(), 70) == "".join(lines)
    assert written(monkeypatch, io.StringIO(), 3) == ""
    assert written(monkeypatch, io.StringIO(), 70, enabled=False) == ""


@pytest.mark.parametrize("screen", [Terminal, Notebook])
def test_a_screen_gets_a_bar(monkeypatch, screen):
    assert "\rSampling:" in written(monkeypatch, screen(), 10)
