"""Several fits' criteria side by side."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from numpyro_tpsmooth.errors import InputError, warn
from numpyro_tpsmooth.inference.result import Result
from numpyro_tpsmooth.results.fitted import Fitted
from numpyro_tpsmooth.tables import is_factor, labels, numbers


class Observed(NamedTuple):
    """One column's part in a likelihood."""

    values: np.ndarray
    """Sorted, since neither the table's order nor its tracks change what was observed."""
    masses: np.ndarray | None
    """Which of them count with a probability and not a density."""


def compare(fits: Mapping[Any, Result], *, lambda_uncertainty: bool = False) -> pd.DataFrame:
    """Compare fits to the same observations.

    Parameters
    ----------
    fits
        Names to results of `HMM.fit` or `efs`. Fits to different observations are refused. Of an
        `efs` result only the number of rows can be checked.
    lambda_uncertainty
        Take each fit's `corrected_aic`, which allows for the uncertainty of its lambdas.

    Returns
    -------
    DataFrame
        A row for each fit, in the order given: `log_likelihood`, `edf`, `aic`, `bic`, `reml`, how
        far each of the last three is from the best (`delta_aic`, `delta_bic`, `delta_reml`), and
        `converged`. `reml` compares only models with the same unpenalised coefficients.
    """
    if not isinstance(fits, Mapping) or not fits:
        raise InputError("compare takes a dict of named fits: tps.compare({'a': fit, 'b': other}).")
    for name, fit in fits.items():
        if not isinstance(fit, Result):
            raise InputError(
                f"{name!r} is of type {type(fit).__name__}, but compare takes what HMM.fit or "
                "tps.efs returns. For posterior draws, use arviz.compare."
            )
    _check_observations({name: fit for name, fit in fits.items() if isinstance(fit, Fitted)})
    rows = {name: fit._rows for name, fit in fits.items()}
    if len(set(rows.values())) > 1:
        warn(
            f"The fits have different numbers of rows, {rows}. Their criteria can be compared "
            "only if the extra rows hold no observations, and even then `bic` can't."
        )
    if failed := [name for name, fit in fits.items() if not fit.converged]:
        warn(f"These fits did not converge, so their criteria can't be trusted: {failed}.")

    table = pd.DataFrame(
        [
            [
                x.log_likelihood,
                x.edf,
                x.corrected_aic if lambda_uncertainty else x.aic,
                x.bic,
                x.reml,
            ]
            for x in fits.values()
        ],
        pd.Index(list(fits), name="model", tupleize_cols=False),
        ["log_likelihood", "edf", "aic", "bic", "reml"],
    )
    return table.assign(
        delta_aic=table.aic - table.aic.min(),
        delta_bic=table.bic - table.bic.min(),
        delta_reml=table.reml.max() - table.reml,
        converged=[fit.converged for fit in fits.values()],
    )


def _check_observations(fits: Mapping[Any, Fitted]) -> None:
    observed = [(name, _observed(fit)) for name, fit in fits.items()]
    for name, own in observed[1:]:
        first, reference = observed[0]
        start = f"{first!r} and {name!r} can't be compared, as"
        if own.keys() != reference.keys():
            raise InputError(
                f"{start} one is of {list(reference)} and the other of {list(own)}. Fit both to "
                "the same observations."
            )
        for column, (values, masses) in own.items():
            other = reference[column]
            if len(values) != len(other.values):
                raise InputError(
                    f"{start} they use {len(other.values)} and {len(values)} values of {column}. "
                    "Fit both to the same rows. A row that lacks a lag counts as missing, so for "
                    "the model with fewer lags make the response missing in those rows too."
                )
            if not _equal(values, other.values):
                raise InputError(
                    f"{start} their values of {column} differ. Fit both to the same data, in the "
                    "same units and with the same transformation."
                )
            if masses is not None and other.masses is not None and (masses != other.masses).any():
                raise InputError(
                    f"{start} one gives some values of {column} a probability, and the other a "
                    "density. Use families that are both discrete, or have the same point masses."
                )


def _observed(fit: Fitted) -> dict[str, Observed]:
    frame, tracks, series = fit._binding.frame, fit._binding.tracks, fit._binding.series
    result = {}
    for emission in series.emissions:
        law = emission.law
        for k, name in enumerate(law.columns):
            used = tracks.restore(emission.observed & ~np.isnan(emission.y[:, k]))
            if is_factor(frame, name) and frame[name].dtype.kind != "b":
                codes, levels = labels(frame, name, allow_missing=True)
                values = np.sort(np.array(levels)[codes[used]])
            else:
                values = np.sort(numbers(frame, name, allow_missing=True)[used])
            masses = np.ones(len(values), bool) if law.discrete else np.isin(values, law.atoms)
            result[f"column {name!r}"] = Observed(values, masses)
    if series.allowed is not None and not series.allowed.all():
        # Known states are observations too. Their labels may differ from model to model.
        result["the known states"] = Observed(np.zeros((~series.allowed.all(axis=0)).sum()), None)
    return result


def _equal(values: np.ndarray, other: np.ndarray) -> bool:
    if values.dtype.kind in "biuf" and other.dtype.kind in "biuf":
        # A copy in 32 bits is the same data.
        return bool(np.allclose(values.astype(float), other.astype(float), 1e-6, 0))
    return bool((values.astype(str) == other.astype(str)).all())
