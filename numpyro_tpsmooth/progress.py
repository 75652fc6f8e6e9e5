"""A progress bar that appears only once the work has proved long."""

import time
from dataclasses import dataclass, field
from typing import Any

_DELAY = 3.0


@dataclass
class Progress:
    title: str
    unit: str
    enabled: bool = True
    total: int | None = None
    _done: int = 0
    _began: float = field(default_factory=time.monotonic)
    _bar: Any = None

    def __enter__(self) -> "Progress":
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.close()

    def advance(self, note: str = "", count: int = 1) -> None:
        self._done += count
        if self._bar is not None:
            self._bar.set_postfix_str(note, refresh=False)
            self._bar.update(count)
        elif self.enabled and time.monotonic() - self._began > _DELAY:
            from tqdm import tqdm

            self._bar = tqdm(
                desc=self.title,
                unit=f" {self.unit}",
                total=self.total,
                initial=self._done,
                postfix=note,
                leave=False,
            )
