"""Steps and turning angles between positions, on the plane or on the ellipsoid."""

import numpy as np
from numpy.typing import NDArray

from numpyro_tpsmooth.data.extras import import_extra

Floats = NDArray[np.float64]


def steps_and_angles(
    x: Floats, y: Floats, first: NDArray[np.bool_], lonlat: bool
) -> tuple[Floats, Floats]:
    """Return the step from each position to the next, and the turn at each position.

    `first` marks the rows that begin a track. Turns run from -pi to pi, positive to the left.
    """
    length, departure, arrival = _geodesics(x, y) if lonlat else _lines(x, y)
    step = np.append(np.where(first[1:], np.nan, length), np.nan)
    angle = np.full(len(x), np.nan)
    turn = np.pi - (np.pi - (departure[1:] - arrival[:-1])) % (2 * np.pi)
    # A step of zero has no direction, so the turns at both of its ends are undefined.
    angle[1:-1] = np.where((step[:-2] > 0) & (step[1:-1] > 0), turn, np.nan)
    return step, angle


def _lines(x: Floats, y: Floats) -> tuple[Floats, Floats, Floats]:
    heading = np.arctan2(np.diff(y), np.diff(x))
    return np.hypot(np.diff(x), np.diff(y)), heading, heading


def _geodesics(longitude: Floats, latitude: Floats) -> tuple[Floats, Floats, Floats]:
    pyproj = import_extra("pyproj", "geo", "Working with longitude and latitude")
    forward, back, metres = np.array(
        pyproj.Geod(ellps="WGS84").inv(
            *(list(v) for v in (longitude[:-1], latitude[:-1], longitude[1:], latitude[1:]))
        )
    )
    # Azimuths run clockwise, and change along a geodesic: a step arrives on another than it left.
    return metres / 1000, -np.radians(forward), -np.radians(back + 180)
