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
    length, departure, arrival = (_geodesics if lonlat else _lines)(x[:-1], y[:-1], x[1:], y[1:])
    step = np.append(np.where(first[1:], np.nan, length), np.nan)
    angle = np.full(len(x), np.nan)
    turn = _turn(arrival[:-1], departure[1:])
    # A step of zero has no direction, so the turns at both of its ends are undefined.
    angle[1:-1] = np.where((step[:-2] > 0) & (step[1:-1] > 0), turn, np.nan)
    return step, angle


def distances_and_angles(
    x: Floats, y: Floats, centre_x: Floats, centre_y: Floats, first: NDArray[np.bool_], lonlat: bool
) -> tuple[Floats, Floats]:
    """Return each position's distance from a centre, and the turn there that would face it."""
    between = _geodesics if lonlat else _lines
    distance, bearing, _ = between(x, y, centre_x, centre_y)
    length, _, arrival = between(x[:-1], y[:-1], x[1:], y[1:])
    # At the centre itself no way leads nearer, so there is no reason to turn.
    turn = np.where(distance[1:] == 0, 0.0, _turn(arrival, bearing[1:]))
    return distance, np.append(np.nan, np.where((length > 0) & ~first[1:], turn, np.nan))


def _turn(before: Floats, after: Floats) -> Floats:
    return np.pi - (np.pi - (after - before)) % (2 * np.pi)


def _lines(x: Floats, y: Floats, to_x: Floats, to_y: Floats) -> tuple[Floats, Floats, Floats]:
    heading = np.arctan2(to_y - y, to_x - x)
    return np.hypot(to_x - x, to_y - y), heading, heading


def _geodesics(x: Floats, y: Floats, to_x: Floats, to_y: Floats) -> tuple[Floats, Floats, Floats]:
    pyproj = import_extra("pyproj", "geo", "Working with longitude and latitude")
    forward, back, metres = np.array(
        pyproj.Geod(ellps="WGS84").inv(*(list(v) for v in (x, y, to_x, to_y)))
    )
    # Azimuths run clockwise, and change along a geodesic: a step arrives on another than it left.
    return metres / 1000, -np.radians(forward), -np.radians(back + 180)
