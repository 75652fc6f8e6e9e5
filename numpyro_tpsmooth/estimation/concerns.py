"""What the user must be told about parameters that the data don't determine."""

from collections.abc import Sequence


def undetermined_concerns(labels: Sequence[str]) -> list[str]:
    if not labels:
        return []
    return [
        f"The data don't determine some parameters: {listed(labels)}. No row informs them, or "
        "only combinations of them, so their values are arbitrary. Whatever depends on them has a "
        "band over its whole range, and they cost no `edf`. The other results stand. To estimate "
        'them, give a prior, or let a group borrow from the others with s(group, bs="re").'
    ]


def boundary_concerns(
    labels: Sequence[str], remedy: str = "Fix them there, or give them a prior."
) -> list[str]:
    if not labels:
        return []
    return [
        f"Some parameters end on their boundary: {listed(labels)}. Their intervals are one-sided, "
        f"from the profile likelihood, and `reml` takes them as fixed. {remedy}"
    ]


def listed(labels: Sequence[str]) -> str:
    return ", ".join(labels[:6]) + (f" and {len(labels) - 6} more" if len(labels) > 6 else "")
