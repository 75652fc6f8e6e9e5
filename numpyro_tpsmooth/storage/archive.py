"""The container: a zip file of one JSON document and NumPy arrays, replaced atomically."""

import json
import os
import secrets
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from numpyro_tpsmooth.errors import InputError
from numpyro_tpsmooth.memory import check_memory

VERSION = 1
_DOCUMENT = "numpyro_tpsmooth.json"
_ZIP = b"PK\x03\x04"
_UNREADABLE = (zipfile.BadZipFile, zlib.error, EOFError, OSError)
_MALFORMED = (ArithmeticError, AttributeError, LookupError, RuntimeError, TypeError, ValueError)
"""What follows from content that isn't as the format says."""

FileName = str | os.PathLike[str]


def as_path(path: FileName) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"Expected a file's path, such as 'fit.tps', not {path!r:.60}.")
    return Path(path).expanduser()


def writable(path: FileName) -> Path:
    """The file to replace, behind any link."""
    target = as_path(path).resolve()
    if target.exists() and not target.is_file():
        raise InputError(f"{target} is a folder or a device. Give a file's name.")
    if not target.parent.is_dir():
        raise FileNotFoundError(f"There is no folder {target.parent}. Make it first.")
    if not os.access(target.parent, os.W_OK):
        raise PermissionError(f"The folder {target.parent} can't be written to. Choose another.")
    return target


def write(path: FileName, kind: str, content: Any, arrays: Sequence[np.ndarray]) -> None:
    """Whatever happens, the path holds either its old file or the whole new one."""
    target = writable(path)
    document = {"kind": kind, "version": VERSION, "content": content}
    partial = target.with_name(f".{target.name[:40]}.{secrets.token_hex(4)}.partial")
    try:
        with partial.open("xb") as file:
            _fill(file, json.dumps(document, allow_nan=False), arrays)
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            partial.chmod(target.stat().st_mode)
        partial.replace(target)
    finally:
        partial.unlink(missing_ok=True)


def read(path: FileName, kind: str) -> tuple[Any, list[np.ndarray]]:
    source = as_path(path)
    foreign = InputError(f"{source} is not a {kind} that numpyro_tpsmooth wrote. Check the path.")
    with source.open("rb") as file:
        if not _ZIP.startswith(file.read(len(_ZIP))):
            raise foreign
        with refusing_damage(source), zipfile.ZipFile(file) as archive:
            if _DOCUMENT not in archive.namelist():
                raise foreign
            check_memory(f"Reading {source}", sum(m.file_size for m in archive.infolist()))
            document = json.loads(archive.read(_DOCUMENT))
            _check_header(source, document, kind)
            count = sum(name.startswith("arrays/") for name in archive.namelist())
            return document["content"], [_array(archive, k) for k in range(count)]


@contextmanager
def refusing_damage(path: FileName) -> Iterator[None]:
    """Decode in this too. A zip's index has no checksum, so damage to it can hide arrays."""
    try:
        yield
    except InputError:
        raise
    except (*_UNREADABLE, *_MALFORMED) as error:
        raise InputError(
            f"{path} is cut short or damaged, as after an interrupted copy. Copy or write it again."
        ) from error


def _fill(file: BinaryIO, document: str, arrays: Sequence[np.ndarray]) -> None:
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        with archive.open(_DOCUMENT, "w", force_zip64=True) as member:
            member.write(document.encode())
        for number, array in enumerate(arrays):
            with archive.open(f"arrays/{number}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)


def _array(archive: zipfile.ZipFile, number: int) -> np.ndarray:
    with archive.open(f"arrays/{number}.npy") as member:
        array = np.lib.format.read_array(member, allow_pickle=False)
        if member.read(1):  # Only reading to the end compares the checksum.
            raise ValueError("the array is followed by other data")
    return array


def _check_header(source: Path, document: Any, kind: str) -> None:
    if document["version"] > VERSION:
        raise InputError(
            f"{source} has format {document['version']}, and this release reads up to {VERSION}. "
            "Upgrade numpyro-tpsmooth."
        )
    if document["kind"] != kind:
        remedy = {
            "checkpoint": "To go on from it, repeat the call of fit(..., checkpoint=...).",
            "fit": "To start from it, pass start=tps.load(path).",
        }[document["kind"]]
        raise InputError(f"{source} holds a {document['kind']}, not a {kind}. {remedy}")
