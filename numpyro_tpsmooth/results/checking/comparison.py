"""Several fits' criteria side by side."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from numpyro_tpsmooth.errors import InputError, warn
from numpyro_tpsmooth.formula.sites import linear_predictor
from numpyro_tpsmooth.results.fit_data import FitData
from numpyro_tpsmooth.results.result import Result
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
        far AIC and BIC are from the best (`delta_aic`, `delta_bic`), `reml_comparable` and
        `converged`. `reml_comparable` is true, and there is a `delta_reml` too, only if all the
        fits are of `HMM.fit`, have the same families, priors and unpenalised coefficients, and
        have no parameter on its boundary or unidentified.
    """
    if not isinstance(fits, Mapping) or not fits:
        raise InputError("compare takes a dict of named fits: tps.compare({'a': fit, 'b': other}).")
    for name, fit in fits.items():
        if not isinstance(fit, Result):
            raise InputError(
                f"{name!r} is of type {type(fit).__name__}, but compare takes what HMM.fit or "
                "tps.efs returns. For posterior draws, use arviz.compare."
            )
    _check_observations({name: fit for name, fit in fits.items() if isinstance(fit, FitData)})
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
    comparable = _reml_comparable(list(fits.values()))
    return table.assign(
        delta_aic=table.aic - table.aic.min(),
        delta_bic=table.bic - table.bic.min(),
        **({"delta_reml": table.reml.max() - table.reml} if comparable else {}),
        reml_comparable=comparable,
        converged=[fit.converged for fit in fits.values()],
    )


def _reml_comparable(results: Sequence[Result]) -> bool:
    """`reml` integrates over flat priors, whose arbitrary heights cancel only if they are alike."""
    fits = [x for x in results if isinstance(x, FitData)]
    if len(fits) < len(results) or any(
        x._estimate.held.any() or x._estimate.pinned.repaired for x in fits
    ):
        return False

    def setting(fit: FitData) -> tuple:
        model = fit._layout.model
        families = {name: type(family) for name, family in model.observations.items()}
        return families, model.time, {key: id(x) for key, x in (model.priors or {}).items()}

    first, *others = map(_unpenalised, fits)
    return all(setting(fit) == setting(fits[0]) for fit in fits) and all(
        own.keys() == first.keys() and np.allclose([own[k] for k in first], [*first.values()])
        for own in others
    )


def _unpenalised(fit: FitData) -> dict[tuple, float]:
    """The size of each unpenalised column, and of each smooth's null space, whose scale varies
    with the basis and with k."""
    sizes: dict[tuple, float] = {}
    for group in fit._layout.groups:
        design = fit._binding.designs[group.formula]
        for site in group.sites:
            unit = np.eye(len(site.columns))
            if site.penalty is None:
                parts = dict(zip(site.coefficient_names, unit[:, None], strict=True))
            else:
                total = sum(x / np.linalg.norm(x) for x in site.penalty.dense())
                null = np.linalg.eigh(total)[1].T[: site.penalty.width - site.penalty.rank]
                parts = {site.name.removeprefix(group.name): null} if len(null) else {}
            for name, directions in parts.items():
                size = float(len(unit))
                # A spline density's weights are not columns of a design.
                if site.penalty is None or group.formula != "1":
                    coefficients = np.zeros((len(directions), design.width))
                    coefficients[:, site.columns] = directions
                    zero = np.zeros(design.terms[0].matrix.rows)
                    columns = linear_predictor(design.terms, zero, coefficients)
                    size = float(np.square(columns).sum(axis=0).mean())
                labels = (*site.labels, *group.labels)
                sizes |= {(label, name, len(directions)): np.log(size) for label in labels}
    return sizes


def _check_observations(fits: Mapping[Any, FitData]) -> None:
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


def _observed(fit: FitData) -> dict[str, Observed]:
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
        name, exact = "the known states", len(fit.model.exact)
        name += " after each track's first" * (not series.initial.scores_first_state)
        name += f", with exact times of entering {exact} of them" * bool(exact)
        result[name] = Observed(np.zeros((~series.allowed.all(axis=0)).sum()), None)
    return result


def _equal(values: np.ndarray, other: np.ndarray) -> bool:
    if values.dtype.kind in "biuf" and other.dtype.kind in "biuf":
        # A copy in 32 bits is the same data.
        return bool(np.allclose(values.astype(float), other.astype(float), 1e-6, 0))
    return bool((values.astype(str) == other.astype(str)).all())
