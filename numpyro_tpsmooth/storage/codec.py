"""Plain data to JSON and arrays, and back. Only what `tags` and `scalars` list is ever built."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import fields
from typing import Any

import numpy as np

from numpyro_tpsmooth.errors import InputError
from numpyro_tpsmooth.families.custom import Source
from numpyro_tpsmooth.storage.scalars import SCALARS, plain
from numpyro_tpsmooth.storage.tags import CLASSES, TAGS

_MOST_REFERENCES = 10**6


def encode(value: Any) -> tuple[Any, list[np.ndarray]]:
    encoder = _Encoder()
    root = encoder.encode(value)
    return {"root": root, "objects": encoder.objects}, encoder.arrays


def decode(content: Any, arrays: Sequence[np.ndarray], sources: Mapping[str, Source]) -> Any:
    """`sources` has the user's own families, by name."""
    objects: list[Any] = []
    _check_references(content)

    def build(node: Any) -> Any:
        if isinstance(node, list):
            return [build(entry) for entry in node]
        if not isinstance(node, dict):
            return node
        ((tag, body),) = node.items()
        if tag in ("array", "object"):
            return (arrays if tag == "array" else objects)[body]
        if tag in ("tuple", "dict"):
            return tuple(build(body)) if tag == "tuple" else dict(build(body))
        if tag == "own_family":
            return _source(sources, *body)
        if tag in SCALARS:
            return SCALARS[tag].build(*build(body))
        if tag not in CLASSES or body.keys() - {field.name for field in fields(CLASSES[tag])}:
            raise InputError(
                f"The file holds a {tag!r:.60} that this release doesn't know. "
                "Upgrade numpyro-tpsmooth."
            )
        return CLASSES[tag](**{name: build(entry) for name, entry in body.items()})

    for node in content["objects"]:
        objects.append(build(node))
    return build(content["root"])


def _check_references(content: Any) -> None:
    """Objects that each name the one before twice would take for ever to compare or to print."""
    counts: list[int] = []

    def count(node: Any) -> int:
        if isinstance(node, dict):
            return counts[node["object"]] if "object" in node else count(list(node.values()))
        return sum(map(count, node)) if isinstance(node, list) else 0

    for node in [*content["objects"], content["root"]]:
        counts.append(1 + count(node))
        if counts[-1] > _MOST_REFERENCES:
            raise ValueError("the objects refer to each other too often")


class _Encoder:
    """Writes once what is used many times, as a basis is by each level of a `by`."""

    def __init__(self) -> None:
        self.objects: list[Any] = []
        self.arrays: list[np.ndarray] = []
        # Each value is held, so that no other can get its id.
        self._seen: dict[int, tuple[Any, Any]] = {}

    def encode(self, value: Any) -> Any:
        value = plain(value)
        if value is None or isinstance(value, int | str):
            return value
        if isinstance(value, float) and math.isfinite(value):
            return value
        if type(value) in TAGS or (isinstance(value, np.ndarray) and not value.dtype.hasobject):
            if id(value) not in self._seen:
                self._seen[id(value)] = value, self._shared(value)
            return self._seen[id(value)][1]
        if isinstance(value, tuple):
            return {"tuple": self._each(value)}
        if isinstance(value, list | range | np.ndarray):
            return self._each(value)
        if isinstance(value, Mapping):
            return {"dict": [self._each(pair) for pair in value.items()]}
        if isinstance(value, Source):
            return {"own_family": [value.name, _links(value)]}
        for tag, scalar in SCALARS.items():
            if isinstance(value, scalar.kind):
                return {tag: self._each(scalar.parts(value))}
        if hasattr(value, "__array__"):
            return self.encode(np.asarray(value))
        raise InputError(
            f"A {type(value).__name__} can't be written as plain data. Make your own families "
            "with tps.family, and give knots as numbers or dates; or keep this fit with pickle."
        )

    def _each(self, values: Iterable[Any]) -> list[Any]:
        return [self.encode(value) for value in values]

    def _shared(self, value: Any) -> Any:
        if isinstance(value, np.ndarray):
            self.arrays.append(value)
            return {"array": len(self.arrays) - 1}
        body = {field.name: self.encode(getattr(value, field.name)) for field in fields(value)}
        self.objects.append({TAGS[type(value)]: body})
        return {"object": len(self.objects) - 1}


def _links(source: Source) -> list[list[str]]:
    return [[name, link.name] for name, link in zip(source.parameters, source.links, strict=True)]


def _source(sources: Mapping[str, Source], name: str, links: list[list[str]]) -> Source:
    call = "tps.family(..., " + ", ".join(f"{key}={link!r}" for key, link in links) + ")"
    if name not in sources:
        raise InputError(
            f"The fit uses your own family {name}, and a file holds no code. Pass it again, with "
            f"families={{{name!r}: {call}}}."
        )
    if _links(sources[name]) != links:
        raise InputError(f"The family {name} was saved with other links. Make it as {call}.")
    return sources[name]
