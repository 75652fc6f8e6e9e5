"""Published example data.

Each file is downloaded once, checked against its SHA-256 and cached. If the environment variable
``TPSMOOTH_DATA`` names a folder, files are read from there and nothing is downloaded or written.
"""

from typing import Any

import pandas as pd

from numpyro_tpsmooth.data.downloads import fetch
from numpyro_tpsmooth.data.extras import import_extra
from numpyro_tpsmooth.errors import InputError

__all__ = ["caracara", "elephant", "energy", "fruit_flies", "muskox"]


def elephant() -> pd.DataFrame:
    """Load 12,170 two-hourly positions of an African elephant in Ivory Coast.

    The source is Movebank study 2736765655, as published by Jan-Ole Koslik in the repository
    janoleko/tensor-product-interactions. As in that analysis, ``step`` is blank wherever
    ``angle`` is, and about 470 steps that span more than two hours are left as they are.

    Returns
    -------
    pandas.DataFrame
        ``ID``, ``step`` (km), ``angle`` (radians), longitude ``x``, latitude ``y``, ``doy`` (day
        of the year), ``tod`` (2, 4, ..., 24: the hour at which the step ends) and ``timestamp``.
    """
    table = pd.read_csv(fetch("elephant_data.csv"), parse_dates=["timestamp"])
    return table.assign(tod=2 * table["tod"], step=table["step"].where(table["angle"].notna()))


def fruit_flies(genotype: str = "wild") -> pd.DataFrame:
    """Load half-hourly activity counts of fruit flies (Coculla and others, 2025).

    Needs the extra ``data``.

    Parameters
    ----------
    genotype
        ``"wild"`` (13,104 rows from 35 flies) or ``"modified"`` (13,056 rows from 34).

    Returns
    -------
    pandas.DataFrame
        The fly ``aniID``, ``trackID`` (a fly in one condition), ``time`` (UTC), ``genotype``,
        ``activity``, ``condition`` (``DD``, constant darkness, or ``LD``, light and dark),
        ``tod`` (0.5, 1, ..., 24 hours) and ``light``.
    """
    if genotype not in ("wild", "modified"):
        raise InputError(f'genotype must be "wild" or "modified", not {genotype!r}.')
    table = _read_r(f"fruitflies_genotype{int(genotype == 'modified')}.rds").reset_index(drop=True)
    return table.assign(
        genotype=table["genotype"].cat.remove_unused_categories(),
        activity=table["activity"].astype(float),
    )


def muskox() -> pd.DataFrame:
    """Load 6,825 hourly positions of a muskox in Greenland (Beumer and others, 2020).

    The file is that of the R package PHSMM. Needs the extra ``data``.

    Returns
    -------
    pandas.DataFrame
        ``date`` (the day alone), ``tday`` (the hour, 0 to 23), UTM coordinates ``x`` and ``y``,
        missing in 56 rows, and ``step``, all three in metres.
    """
    table = _read_r("muskox.RData")["muskox"].reset_index(drop=True)
    # R's NA is a signalling NaN, on which arithmetic warns, so put the ordinary one in its place.
    table = table.where(table.notna())
    # The file holds each day as midnight in Central Europe, an hour or two before midnight UTC.
    return table.assign(date=table["date"].dt.ceil("D"))


def energy() -> pd.DataFrame:
    """Load 1,784 daily prices of energy in Spain (Fontdecaba, Munyoz and Sanchez, 2009).

    The file is that of the R package MSwM.

    Returns
    -------
    pandas.DataFrame
        ``Price``, and the covariates ``Oil``, ``Gas``, ``Coal``, ``EurDol``, ``Ibex35`` and
        ``Demand``.
    """
    return pd.read_csv(fetch("energy.csv.gz"), sep=";")


def caracara() -> pd.DataFrame:
    """Load a day of a caracara's acceleration, every ten seconds (Koslik, arXiv:2411.11498).

    Returns
    -------
    pandas.DataFrame
        8,640 rows of the time ``dttz``, the deployment ``depid``, the sensor's ``model``, and the
        vectorial dynamic body acceleration ``VDBA`` with its ``log10VDBA`` and ``logVDBA``.
    """
    return pd.read_csv(fetch("caracara_downsampled.csv"), parse_dates=["dttz"])


def _read_r(name: str) -> Any:
    rdata = import_extra("rdata", "data", "Reading this data set")
    known = rdata.conversion.DEFAULT_CLASS_MAP
    constructors = {
        **known,
        "tbl_df": known["data.frame"],
        "POSIXct": lambda seconds, _: pd.to_datetime(seconds, unit="s").as_unit("us").to_numpy(),
    }
    read = rdata.read_rds if name.endswith(".rds") else rdata.read_rda
    return read(fetch(name), constructor_dict=constructors)
