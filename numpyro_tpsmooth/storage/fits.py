"""Writes a snapshot to a file, and reads it back."""

from collections.abc import Mapping
from typing import Any

from numpyro_tpsmooth.errors import InputError, warn
from numpyro_tpsmooth.model.specification import Specification
from numpyro_tpsmooth.storage import archive
from numpyro_tpsmooth.storage.archive import FileName
from numpyro_tpsmooth.storage.codec import decode, encode
from numpyro_tpsmooth.storage.frames import pack_frame, unpack_frame
from numpyro_tpsmooth.storage.models import own_sources, pack_model, unpack_arguments
from numpyro_tpsmooth.storage.snapshot import Snapshot


def write_fit(path: FileName, saved: Snapshot) -> None:
    table, altered = pack_frame(saved.frame)
    root = {
        "model": pack_model(saved.model),
        "table": table,
        "laws": saved.laws,
        "recipes": saved.recipes,
        "found": saved.found,
    }
    content, arrays = encode(root)
    _check_names(saved)
    archive.write(path, "fit", content, arrays)
    if altered:
        warn(
            f"A file holds no Python objects, so those in {', '.join(altered)} were saved as "
            "their text. The fit's numbers are not affected."
        )


def read_fit(
    path: FileName, model_class: type[Specification], families: Any, functions: Any, priors: Any
) -> Snapshot | dict[str, Any]:
    """A file that `efs` wrote holds no model, and comes back as it is."""
    sources = own_sources(families)
    if priors is not None and not isinstance(priors, Mapping):
        raise InputError(f"`priors` must be a dict from names, not {priors!r:.60}.")
    content, arrays = archive.read(path, "fit")
    with archive.refusing_damage(path):
        root = decode(content, arrays, sources)
        if "estimates" in root:
            return root
        model = model_class(**unpack_arguments(root["model"], priors or {}), functions=functions)
        frame = unpack_frame(root["table"])
        return Snapshot(model, frame, root["laws"], root["recipes"], root["found"])


def _check_names(saved: Snapshot) -> None:
    """Two different families of one name, such as "<lambda>", could never be passed again."""
    sources: dict[str, Any] = {}
    for family in saved.model.observations.values():
        while hasattr(family, "family"):
            family = family.family
        source = getattr(family, "source", None)
        if source is not None and sources.setdefault(source.name, source) != source:
            raise InputError(
                f"Two of your own families are named {source.name!r}, and `load` goes by name. "
                "Make each once, with tps.family(..., name=...). Pickle can keep this fit."
            )
