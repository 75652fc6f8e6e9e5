"""How much memory this process may still take, so that work can be refused before it begins."""

import math
import os
import re
from collections.abc import Iterator
from decimal import Decimal
from pathlib import Path

from numpyro_tpsmooth.errors import InputError

_CGROUPS = (
    ("", "memory.max", "memory.current", "inactive_file"),
    ("memory", "memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
)
"""For versions 2 and 1: the controller, its limit, its usage, and the cache that it can drop."""
_TRIFLE = 2**26
"""Bytes that are not worth the asking."""


def check_memory(what: str, needed: float, remedy: str = "") -> None:
    """Refuse work that needs more bytes than there are."""
    if needed < _TRIFLE:
        return
    free, bound = available_memory()
    if needed > free:
        raise InputError(
            f"{what} needs about {gigabytes(needed)} of memory, but {bound} leaves "
            f"{gigabytes(max(free, 0))}. {remedy or 'Free some, or use a larger machine.'}"
        )


def gigabytes(count: float) -> str:
    if count > 1e18:  # A user's count may be beyond what a float can hold.
        return f"{Decimal(int(count)) / 10**9:.0e} GB"
    return f"{count / 1e9:,.{2 if count < 1e9 else 1}f} GB"


def available_memory(root: Path = Path("/")) -> tuple[float, str]:
    """The bytes that are left, and what sets that bound."""
    return min(
        (_machine(root), "the machine"),
        (min(_cgroups(root), default=math.inf), "the container's or job's limit"),
        (_address_space(root), "the limit on address space (ulimit -v)"),
    )


def _machine(root: Path) -> float:
    if kilobytes := _number(root / "proc/meminfo", "MemAvailable:"):
        return 1024 * kilobytes
    try:
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, OSError, ValueError):
        return math.inf


def _cgroups(root: Path) -> Iterator[float]:
    """The room in this process's control group, and in each one above it."""
    for controller, limit, usage, cache in _CGROUPS:
        for name in re.findall(rf"(?m)^\d+:{controller}:/(.*)$", _text(root / "proc/self/cgroup")):
            for group in (Path(name), *Path(name).parents):
                folder = root / "sys/fs/cgroup" / controller / group
                if (most := _number(folder / limit)) is not None:
                    spare = _number(folder / "memory.stat", cache) or 0
                    yield most - (_number(folder / usage) or 0) + spare


def _address_space(root: Path) -> float:
    most = _number(root / "proc/self/limits", "Max address space")
    taken = 1024 * (_number(root / "proc/self/status", "VmSize:") or 0)
    return math.inf if most is None else most - taken


def _number(path: Path, key: str = "") -> int | None:
    """The number after a key at the start of a line. "max" and "unlimited" give None."""
    found = re.search(rf"(?m)^{key}[ \t]*(\d+)", _text(path))
    return int(found[1]) if found else None


def _text(path: Path) -> str:
    try:
        return path.read_text(errors="replace")
    except OSError:
        return ""
