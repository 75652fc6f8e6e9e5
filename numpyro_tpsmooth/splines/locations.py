"""The locations on which a thin-plate basis is built, when the data have too many.

Any fixed draw would do. This one is mgcv's, a sample by R's default generator with seed 1, so that
the two programs give the same fit on large tables too.
"""

from collections.abc import Iterator

import numpy as np

MAX_LOCATIONS = 2000


def choose_locations(distinct: np.ndarray) -> np.ndarray:
    """At most `MAX_LOCATIONS` of the sorted, distinct and centred points."""
    if len(distinct) <= MAX_LOCATIONS:
        return distinct
    chosen = r_sample(len(distinct), MAX_LOCATIONS)
    if distinct.shape[1] == 1:
        return distinct[chosen]
    return distinct[_text_order(distinct)[chosen]]


def r_sample(population: int, size: int) -> list[int]:
    """The outcome of `set.seed(1); sample(population, size) - 1` in R 3.6 and later."""
    draws = _sixteen_bits()
    moved: dict[int, int] = {}
    chosen = []
    for left in range(population, population - size, -1):
        bits = (left - 1).bit_length()
        pick = left
        while pick >= left:
            pick = 0
            for _ in range(bits // 16 + 1):
                pick = pick << 16 | next(draws)
            pick %= 1 << bits
        chosen.append(moved.get(pick, pick))
        moved[pick] = moved.get(left - 1, left - 1)
    return chosen


def _sixteen_bits() -> Iterator[int]:
    """The leading bits from a Mersenne Twister that a congruential generator has seeded."""
    words = [1]
    for _ in range(675):
        words.append((69069 * words[-1] + 1) % 2**32)
    twister = np.random.MT19937()
    key = np.array(words[-624:], dtype=np.uint32)
    twister.state = {"bit_generator": "MT19937", "state": {"key": key, "pos": 624}}
    while True:
        yield from (twister.random_raw(1024) >> np.uint64(16)).tolist()


def _text_order(points: np.ndarray) -> np.ndarray:
    """The order of the rows once printed, in which mgcv lists points of several coordinates."""
    ranks = []
    for coordinate in points.T:
        values, index = np.unique(coordinate, return_inverse=True)
        ranks.append(np.unique(_print_all(values), return_inverse=True)[1][index])
        if len(values) == len(points):
            break  # no ties are left for later coordinates to settle
    return np.lexsort(ranks[::-1])


def _print_all(values: np.ndarray) -> np.ndarray:
    """`_print` of each value, padded with spaces. One format for them all halves the time."""
    text = bytearray(b"%-23.15g" * len(values) % tuple(values.tolist()))
    printed = np.frombuffer(text, "S23")
    unusual = (np.abs(values) < 1e-3) | (np.strings.find(printed, b"00000 ") >= 0)
    printed[unusual] = [_print(value).ljust(23) for value in values[unusual].tolist()]
    return printed


def _print(value: float) -> str:
    """A number to 15 digits, in the shorter of the fixed and scientific forms."""
    fixed = f"{value:.15g}"
    if abs(value) >= 1e-3 and not fixed.endswith("00000"):
        return fixed
    digits, exponent = f"{value:.14e}".split("e")
    return min(fixed, f"{digits.rstrip('0').rstrip('.')}e{exponent}", key=len)
