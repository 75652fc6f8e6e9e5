"""Progress that appears only once the work has proved long: a bar on a screen, lines in a log."""

import sys
import time
from dataclasses import dataclass, field
from typing import Any

from numpyro_tpsmooth.runtime.threads import IMPORTING

_DELAY = 3.0
_BETWEEN_LINES = 30.0
_NOTEBOOKS = ("ipykernel", "marimo")
"""Their streams are no terminals, but they redraw a line as one does."""


@dataclass
class Progress:
    title: str
    unit: str
    enabled: bool = True
    total: int | None = None
    _done: int = 0
    _began: float = field(default_factory=lambda: time.monotonic())
    _next_line: float = _DELAY
    _bar: Any = None

    def __enter__(self) -> "Progress":
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.close()

    def advance(self, note: str = "", count: int = 1) -> None:
        self._done += count
        elapsed = time.monotonic() - self._began
        if self._bar is not None:
            self._bar.set_postfix_str(note, refresh=False)
            self._bar.update(count)
        elif self.enabled and elapsed > self._next_line and sys.stderr is not None:
            if _redraws(sys.stderr):
                self._open_bar(note)
            else:
                self._write_line(note, elapsed)

    def _open_bar(self, note: str) -> None:
        with IMPORTING:
            from tqdm import tqdm

        self._bar = tqdm(
            desc=self.title,
            unit=f" {self.unit}",
            total=self.total,
            initial=self._done,
            postfix=note,
            leave=False,
        )

    def _write_line(self, note: str, elapsed: float) -> None:
        done = f"{self._done:,}" + (f" of {self.total:,}" if self.total else "")
        line = f"{self.title}: {self.unit} {done} after {elapsed:.0f} s"
        print(f"{line}, {note}" if note else line, file=sys.stderr, flush=True)
        self._next_line = elapsed + _BETWEEN_LINES


def _redraws(stream: Any) -> bool:
    notebook = any(kind.__module__.startswith(_NOTEBOOKS) for kind in type(stream).__mro__)
    return notebook or (hasattr(stream, "isatty") and stream.isatty())
