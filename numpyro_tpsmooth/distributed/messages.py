"""What processes tell each other, as bytes of plain data in the format of saved fits."""

import io
from typing import Any

import pandas as pd
import scipy

from numpyro_tpsmooth.errors import InputError
from numpyro_tpsmooth.storage import archive
from numpyro_tpsmooth.storage.codec import decode, encode
from numpyro_tpsmooth.storage.frames import pack_frame, unpack_frame


def to_bytes(value: Any) -> bytes:
    """A table, a sparse array, an `InputError`, or anything that the codec writes."""
    stream = io.BytesIO()
    archive.pack(stream, "message", *encode(_tagged(value)))
    return stream.getvalue()


def from_bytes(message: bytes, sender: int) -> Any:
    source = f"The message from process {sender}"
    try:
        with archive.refusing_damage(source):
            return _rebuilt(*decode(*archive.unpack(io.BytesIO(message), "message", source), {}))
    except InputError as error:
        raise InputError(
            f"{source} can't be read. All processes need the same release of numpyro-tpsmooth, "
            "and the memory for each other's messages."
        ) from error


def _tagged(value: Any) -> tuple[str, Any]:
    if isinstance(value, InputError):
        return "error", str(value)
    if isinstance(value, pd.DataFrame):
        return "table", pack_frame(value)[0]
    if hasattr(value, "tocsr"):
        rows = value.tocsr()
        return "sparse", (rows.data, rows.indices, rows.indptr, rows.shape)
    return "plain", value


def _rebuilt(tag: str, body: Any) -> Any:
    if tag == "sparse":
        matrix = scipy.sparse.csr_array(body[:3], body[3])
        matrix.check_format(full_check=True)  # SciPy's compiled code trusts the indices.
        return matrix
    if tag == "table":
        return unpack_frame(body)
    return InputError(body) if tag == "error" else body
