"""Each track starts from the periodically stationary distribution of its first cycle."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from numpyro_tpsmooth.errors import InputError
from numpyro_tpsmooth.model.initial.stationary import Stationary
from numpyro_tpsmooth.model.transitions import Transitions
from numpyro_tpsmooth.runtime.arguments import is_whole
from numpyro_tpsmooth.tables import Tracks

if TYPE_CHECKING:
    from numpyro_tpsmooth.model.series import Series


@dataclass(frozen=True)
class Periodic:
    """Start each track from the periodically stationary distribution of its first `rows` rows.

    Parameters
    ----------
    rows
        The rows in one cycle: 24 for hourly data with a daily rhythm.
    """

    rows: int

    def __post_init__(self) -> None:
        if not is_whole(self.rows) or self.rows < 1:
            raise InputError(f"Periodic needs the number of rows in a cycle, not {self.rows!r}.")


class PeriodicallyStationary(Stationary):
    usage = "tps.Periodic(rows)"

    @classmethod
    def parse(cls, given: Any, transitions: Transitions) -> Self | None:
        if not isinstance(given, Periodic):
            return None
        if not transitions.in_rows:
            raise InputError("With `time`, a cycle has no fixed rows. Use initial='stationary'.")
        return cls._recurrent(given, transitions)

    @property
    def cycle_rows(self) -> int:
        return self.setting.rows

    def check(self, series: "Series", tracks: Tracks) -> None:
        short, track = np.flatnonzero(tracks.lengths < self.cycle_rows), series.layout.model.track
        if len(short) and series.varies:
            keys = track if isinstance(track, str) else list(track or ())
            dropping = (
                ", or leave those tracks out with "
                f"table.groupby({keys!r}).filter(lambda track: len(track) >= {self.cycle_rows})"
            )
            raise InputError(
                f"{self.setting} needs a whole cycle in each track, but {len(short)} are "
                f"shorter: the track {tracks.names[short[0]]!r} has {tracks.lengths[short[0]]} "
                "rows. Use initial='stationary', or add rows with covariates and missing "
                f"observations to complete the cycle{dropping if keys else ''}."
            )

    def cycle(self, series: "Series") -> np.ndarray:
        steps = self.cycle_rows if series.varies else 1
        return series.first_rows + np.roll(np.arange(steps), -1)[:, None]
