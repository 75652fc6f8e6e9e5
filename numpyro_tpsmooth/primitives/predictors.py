"""Linear predictors on a design, and how their coefficients divide into sites."""

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.distributions import constraints
from numpyro.primitives import apply_stack

from numpyro_tpsmooth.arrays import Array, namespace
from numpyro_tpsmooth.errors import InputError
from numpyro_tpsmooth.formula import Design, Term
from numpyro_tpsmooth.penalty import Penalty
from numpyro_tpsmooth.primitives.prior import SmoothingPrior


def predictor(name: str, design: Design, size: int | None = None) -> Array:
    """Linear predictors on a design, with their coefficients as sample sites.

    Unpenalised coefficients are the site `"{name}.coef"`, under a flat prior. Each smooth is a
    site such as `"{name}.s(x)"`, under a `SmoothingPrior` whose lambdas are `numpyro.param`
    sites such as `"{name}[0]:s(x)"`.

    Parameters
    ----------
    name
        The start of the sites' names.
    design
        From `design`.
    size
        How many predictors, each with its own coefficients and lambdas.

    Returns
    -------
    Array
        Of shape (rows, size), or (rows,) if `size` is left out.
    """
    if not isinstance(design, Design):
        raise InputError(f"The predictor {name!r} needs the result of tps.design(formula, table).")
    if size is not None and (not isinstance(size, int | np.integer) or size < 1):
        raise InputError(f"The predictor {name!r} needs a positive whole size, not {size!r}.")
    labels = [name] if size is None else [f"{name}[{k}]" for k in range(size)]
    sites = coefficient_sites(name, labels, design)
    lambdas = lambda_sites(dict.fromkeys(lambda_names(sites, labels), 1.0))
    values = [sample_site(site, lambdas) for site in sites]
    eta = jnp.zeros((len(labels), design.rows)) + linear_predictor(
        design.terms, design.offset, gather(sites, values, len(labels))
    )
    # `efs` listens for this message, to differentiate in the predictor instead of its coefficients.
    eta = apply_stack({"type": "predictor", "value": eta, "design": design, "sites": sites})[
        "value"
    ]
    return eta[0] if size is None else eta.T


class Predictor(NamedTuple):
    """One call of `predictor`."""

    design: Design
    positions: np.ndarray
    """In the vector: a row for each predictor and a column for each of the design's."""


class Site(NamedTuple):
    """Coefficients that form one sample site: a row for each predictor, or one row for all."""

    name: str
    labels: tuple[str, ...]
    """The predictors, or the name of them all if the coefficients are shared."""
    columns: np.ndarray
    """Of the design."""
    coefficient_names: tuple[str, ...]
    penalty: Penalty | None
    lambdas: np.ndarray
    """Names, with a row for each label and a column for each of the penalty's matrices."""

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.labels), len(self.columns)


def coefficient_sites(name: str, labels: Sequence[str], design: Design) -> list[Site]:
    """How the coefficients of several predictors on one design divide into sites."""

    def site(suffix: str, terms: list[Term]) -> Site:
        rows = (name,) if terms[0].shared else tuple(labels)
        columns = np.concatenate([np.arange(design.width)[term.columns] for term in terms])
        names = tuple(label for term in terms for label in term.coefficient_names)
        penalty = Penalty(np.stack(terms[0].penalties)) if terms[0].penalties else None
        lambdas = [[f"{row}:{label}" for label in terms[0].penalty_names] for row in rows]
        return Site(f"{name}.{suffix}", rows, columns, names, penalty, np.array(lambdas, object))

    plain = [term for term in design.terms if not term.smooth]
    parts = [
        ("coef", [term for term in plain if not term.shared]),
        ("shared", [term for term in plain if term.shared]),
        *((term.label, [term]) for term in design.terms if term.smooth),
    ]
    return [site(suffix, terms) for suffix, terms in parts if terms]


def lambda_names(sites: Sequence[Site], labels: Sequence[str]) -> list[str]:
    """In the order of the predictors, then of terms and margins. Shared terms come last."""
    rows = [pair for site in sites for pair in zip(site.labels, site.lambdas, strict=True)]
    rank = {label: k for k, label in enumerate(labels)}
    rows.sort(key=lambda row: rank.get(row[0], len(rank)))
    return list(dict.fromkeys(name for _, names in rows for name in names))


def lambda_sites(values: Mapping[str, float]) -> dict[str, Array]:
    return {
        name: numpyro.param(name, value, constraint=constraints.positive)
        for name, value in values.items()
    }


def sample_site(
    site: Site, lambdas: Mapping[str, Array], prior: dist.Distribution | None = None
) -> Array:
    if site.penalty is not None:
        weights = [[lambdas[name] for name in row] for row in site.lambdas]
        prior = SmoothingPrior(site.penalty, weights).to_event(1)
    elif prior is None:
        prior = dist.ImproperUniform(constraints.real, (), site.shape)
    return numpyro.sample(site.name, prior, infer={"layout": site})


def gather(sites: Sequence[Site], values: Iterable[Array], size: int) -> Array:
    """The sites' values as one (size, width) array, in the order of the design's columns."""
    parts = [namespace(v).broadcast_to(v, (size, v.shape[1])) for v in values]
    if not parts:
        return np.zeros((size, 0), int)
    order = np.argsort(np.concatenate([site.columns for site in sites]))
    joined = namespace(*parts).concatenate(parts, axis=1)
    return joined if (order == np.arange(len(order))).all() else joined[:, order]


def linear_predictor(terms: Iterable[Term], offset: Array | None, coefficients: Array) -> Array:
    """(size, width) coefficients to (size, rows), or to (size, 1) where nothing varies."""
    eta = np.zeros((len(coefficients), 1)) if offset is None else offset[None]
    for term in terms:
        part = coefficients[:, term.columns]
        eta = (part if is_intercept(term) else term.matrix.dot(part)) + eta
    return eta if len(eta) == len(coefficients) else np.repeat(eta, len(coefficients), axis=0)


def is_intercept(term: Term) -> bool:
    """Whether the term is a column of ones. An excluded intercept has a weight of zero."""
    matrix = term.matrix
    if term.label != "Intercept" or matrix.weight is not None:
        return False
    return bool((matrix.margins[0].values[:1] == 1).all())
