"""The container: a zip file of one JSON document and NumPy arrays, replaced atomically."""

import io
import json
import math
import os
import secrets
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from numpyro_tpsmooth.errors import InputError
from numpyro_tpsmooth.runtime.memory import check_memory

VERSION = 1
_DOCUMENT = "numpyro_tpsmooth.json"
_ZIP = b"PK\x03\x04"
_MOST_DEFLATED = 1032
"""The highest ratio that deflate can reach."""
_JSON_GROWTH = 30
"""The most bytes that Python's objects take for one byte of JSON."""
_HEADERS = {
    (1, 0): np.lib.format.read_array_header_1_0,
    (2, 0): np.lib.format.read_array_header_2_0,
}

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
    partial = target.with_name(f".{target.name[:40]}.{secrets.token_hex(4)}.partial")
    try:
        with partial.open("xb") as file:
            pack(file, kind, content, arrays)
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            partial.chmod(target.stat().st_mode)
        partial.replace(target)
    finally:
        partial.unlink(missing_ok=True)


def read(path: FileName, kind: str) -> tuple[Any, list[np.ndarray]]:
    source = as_path(path)
    with source.open("rb") as file, refusing_damage(source):
        return unpack(file, kind, str(source))


def pack(file: BinaryIO, kind: str, content: Any, arrays: Sequence[np.ndarray]) -> None:
    document = json.dumps({"kind": kind, "version": VERSION, "content": content}, allow_nan=False)
    # A message is read at once, and deflating it would take longer than sending it.
    method = zipfile.ZIP_STORED if kind == "message" else zipfile.ZIP_DEFLATED
    with zipfile.ZipFile(file, "w", method, compresslevel=1) as archive:
        with archive.open(_DOCUMENT, "w", force_zip64=True) as member:
            member.write(document.encode())
        for number, array in enumerate(arrays):
            with archive.open(f"arrays/{number}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)


def unpack(file: BinaryIO, kind: str, source: str) -> tuple[Any, list[np.ndarray]]:
    """The content and the arrays. `source` names the file in errors."""
    foreign = InputError(f"{source} is not a {kind} that numpyro_tpsmooth wrote. Check the path.")
    if not _ZIP.startswith(file.read(len(_ZIP))):
        raise foreign
    with zipfile.ZipFile(file) as archive:
        if _DOCUMENT not in archive.namelist():
            raise foreign
        _check_sizes(archive, file.seek(0, os.SEEK_END), source)
        document = json.loads(_member(archive, _DOCUMENT))
        _check_header(source, document, kind)
        count = sum(name.startswith("arrays/") for name in archive.namelist())
        arrays = [_array(_member(archive, f"arrays/{k}.npy")) for k in range(count)]
        return document["content"], arrays


@contextmanager
def refusing_damage(path: FileName) -> Iterator[None]:
    """Decode and rebuild in this too, as checksums don't vouch for all of a file.

    Content that isn't as the format says can make a library raise any error at all.
    """
    try:
        yield
    except (InputError, ImportError, Warning):
        raise
    except MemoryError as error:
        raise InputError(
            f"Reading {path} ran out of memory. Free some; if the file is small, it is damaged."
        ) from error
    except Exception as error:
        raise InputError(
            f"{path} is cut short or damaged, as after an interrupted copy. Copy or write it again."
        ) from error


def _check_sizes(archive: zipfile.ZipFile, length: int, source: str) -> None:
    members = archive.infolist()
    if any(m.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) for m in members):
        raise ValueError("zipfile would put no bound on what other methods unpack")
    total = sum(member.file_size for member in members)
    if total > _MOST_DEFLATED * length:
        raise ValueError("the sizes in the index are false")
    document = archive.getinfo(_DOCUMENT).file_size
    check_memory(f"Reading {source}", 2 * total + _JSON_GROWTH * document)


def _member(archive: zipfile.ZipFile, name: str) -> bytes:
    """No more than its stated size is unpacked, and its checksum is compared before any use."""
    with archive.open(name) as member:
        return member.read(archive.getinfo(name).file_size + 1)


def _array(data: bytes) -> np.ndarray:
    """NumPy would make room for whatever shape the header states."""
    stream = io.BytesIO(data)
    shape, _, dtype = _HEADERS[np.lib.format.read_magic(stream)](stream)
    if dtype.hasobject:
        raise ValueError("an array of objects would need allow_pickle")
    size = math.prod(shape) * dtype.itemsize
    if size != len(data) - stream.tell() or not dtype.itemsize or sum(shape) > size + 10**6:
        raise ValueError("the array's header doesn't match its length")
    stream.seek(0)
    return np.lib.format.read_array(stream, allow_pickle=False)


def _check_header(source: str, document: Any, kind: str) -> None:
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
