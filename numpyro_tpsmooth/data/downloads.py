"""Where the example data are published, and how a checked copy is had."""

import hashlib
import os
from pathlib import Path

from numpyro_tpsmooth.errors import InputError

HOST = "https://raw.githubusercontent.com"
_PAPER = "janoleko/tensor-product-interactions/934153cda65342a61502051a9925176a706fb6dd"
# Each file's repository and commit, and its SHA-256.
FILES = {
    "elephant_data.csv": (
        _PAPER,
        "e9c762fc9c684aa8dca1e862159b9c1c1e7cd15ccb30f6a0e24f9fc0a89e8807",
    ),
    "fruitflies_genotype0.rds": (
        _PAPER,
        "214c89b109a59aed802fc37906a91d0c0b68063f2fe174f8a7b364ff5f2cab64",
    ),
    "fruitflies_genotype1.rds": (
        _PAPER,
        "774bb43d40eaec35081f28710acfabd1fa49d817c57312122e5953bff6393673",
    ),
    "muskox.RData": (
        "cran/PHSMM/a2150c306aeb122a96108ebc430360902e548539",
        "81bc6275d8a34acc874c64031c834ef6f98e5bd0372d9b1465c8586c9d598792",
    ),
    "energy.csv.gz": (
        "cran/MSwM/1b67aa050ae04c55dea9980586905d3bb0262fa7",
        "58113a8d4e7c93db93973da4853bc08e48a4ec5d0ee9e781ea1b5635b0f6e4a1",
    ),
    "caracara_downsampled.csv": (
        "janoleko/qREML/9fb61421e665f865492f3b04ce022fb10803b9d1",
        "61daa5d28cf764af4736e828328b0b9bd82df2a009aea5f141271a4e70f03d11",
    ),
}


def fetch(name: str) -> Path:
    """Return the path of a checked copy: in TPSMOOTH_DATA if that is set, else in the cache."""
    source, checksum = FILES[name]
    url = f"{HOST}/{source}/data/{name}"
    if folder := os.environ.get("TPSMOOTH_DATA"):
        return _checked(Path(folder).expanduser() / name, url, checksum)

    import pooch

    by_hand = "put it in a folder, and set the environment variable TPSMOOTH_DATA to that folder."
    try:
        cache = pooch.os_cache("numpyro_tpsmooth")
        return Path(pooch.retrieve(url, f"sha256:{checksum}", fname=name, path=cache))
    except OSError as error:
        raise ConnectionError(
            f"Couldn't download and cache {name} ({type(error).__name__}). If this machine is "
            f"offline, get {url} elsewhere, {by_hand}"
        ) from error
    except ValueError as error:
        raise InputError(
            f"The download of {name} doesn't match its checksum, and was not kept. A proxy or a "
            f"login page may have replaced it. Try again, or get {url} elsewhere, {by_hand}"
        ) from error


def _checked(path: Path, url: str, checksum: str) -> Path:
    remedy = f"Put a copy of {url} there, or unset TPSMOOTH_DATA to have it downloaded."
    if not path.is_file():
        raise FileNotFoundError(
            f"TPSMOOTH_DATA is {path.parent}, which lacks {path.name}. {remedy}"
        )
    if hashlib.sha256(path.read_bytes()).hexdigest() != checksum:
        raise InputError(f"{path} doesn't match the published file's checksum. {remedy}")
    return path
