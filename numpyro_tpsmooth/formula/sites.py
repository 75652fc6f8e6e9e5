"""How a design's coefficients divide into sites, and the linear predictors that they give."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, cast

import numpy as np

from numpyro_tpsmooth.formula.designs import Design, Term
from numpyro_tpsmooth.penalty import Penalty
from numpyro_tpsmooth.runtime.arrays import Array, Kind, namespace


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


class Group(NamedTuple):
    """Predictors that share a formula, such as all the transitions, or a mean in each state."""

    name: str
    labels: tuple[str, ...]
    formula: str
    sites: tuple[Site, ...]
    positions: np.ndarray
    """In the vector: a row for each predictor and a column for each of the design's."""


class Regression(NamedTuple):
    """A group's predictors on particular rows."""

    labels: tuple[str, ...]
    terms: tuple[Term, ...]
    offset: np.ndarray | None
    """With `dwell()` it is (dwells, rows), even if zero, and the terms have a row for each."""
    positions: np.ndarray

    @property
    def dwells(self) -> int:
        return 1 if self.offset is None or self.offset.ndim == 1 else len(self.offset)

    def cells(self, rows: Any) -> Any:
        """The terms' rows that belong to some rows of the table."""
        if self.offset is None or self.offset.ndim == 1:
            return rows
        count = self.offset.shape[1]
        rows = np.arange(*rows.indices(count)) if isinstance(rows, slice) else rows
        return (count * np.arange(self.dwells)[:, None] + rows).ravel()

    def at_dwell(self, position: int) -> "Regression":
        """With `dwell()` held at one of its values, which are counted from 0."""
        if self.offset is None or self.offset.ndim == 1:
            return self
        rows = slice(position * self.offset.shape[1], (position + 1) * self.offset.shape[1])
        terms = tuple(replace(term, matrix=term.matrix.take(rows)) for term in self.terms)
        return self._replace(terms=terms, offset=self.offset[position])

    @property
    def constant(self) -> bool:
        """Whether each predictor's derivative in its one coefficient is one at every row."""
        return len(self.terms) == 1 and is_intercept(self.terms[0])

    @property
    def varies(self) -> bool:
        """Whether the predictors differ between rows. Ties can give a constant several terms."""
        return self.offset is not None or not (self.terms and all(map(is_intercept, self.terms)))

    def take(self, rows: np.ndarray) -> "Regression":
        cells, offset = self.cells(rows), None if self.offset is None else self.offset[..., rows]
        terms = tuple(replace(term, matrix=term.matrix.take(cells)) for term in self.terms)
        return self._replace(terms=terms, offset=offset)


def coefficient_sites(name: str, labels: Sequence[str], design: Design) -> list[Site]:
    """How the coefficients of several predictors on one design divide into sites."""

    def site(suffix: str, terms: list[Term]) -> Site:
        tie = terms[0].tie
        owner, suffix = (name, suffix) if tie is None else (f"shared[{tie[0]}]", tie[1])
        rows = (owner,) if terms[0].shared else tuple(labels)
        columns = np.concatenate([np.arange(design.width)[term.columns] for term in terms])
        names = tuple(label for term in terms for label in term.coefficient_names)
        penalty = Penalty(np.stack(terms[0].penalties)) if terms[0].penalties else None
        lambdas = [[f"{row}:{label}" for label in terms[0].penalty_names] for row in rows]
        return Site(f"{owner}.{suffix}", rows, columns, names, penalty, np.array(lambdas, object))

    plain = [term for term in design.terms if not (term.smooth or term.tie)]
    parts = [
        ("coef", [term for term in plain if not term.shared]),
        ("shared", [term for term in plain if term.shared]),
        *((term.label, [term]) for term in design.terms if term.smooth or term.tie),
    ]
    return [site(suffix, terms) for suffix, terms in parts if terms]


def term_of(site: Site, terms: Sequence[Term]) -> Term | None:
    """The first of a design's terms in a site. A spline density's weights have none."""
    if site.penalty is not None and not any(term.smooth for term in terms):
        return None
    return next(term for term in terms if term.columns.start == site.columns[0])


def lambda_names(sites: Sequence[Site], labels: Sequence[str]) -> list[str]:
    """In the order of the predictors, then of terms and margins. Shared terms come last."""
    rows = [pair for site in sites for pair in zip(site.labels, site.lambdas, strict=True)]
    rank = {label: k for k, label in enumerate(labels)}
    rows.sort(key=lambda row: rank.get(row[0], len(rank)))
    return list(dict.fromkeys(name for _, names in rows for name in names))


def gather(sites: Sequence[Site], values: Iterable[Kind], size: int) -> Kind | np.ndarray:
    """The sites' values as one (size, width) array, in the order of the design's columns."""
    parts = [namespace(v).broadcast_to(v, (size, v.shape[1])) for v in values]
    if not parts:
        return np.zeros((size, 0), int)
    order = np.argsort(np.concatenate([site.columns for site in sites]))
    joined = namespace(*parts).concatenate(parts, axis=1)
    return joined if (order == np.arange(len(order))).all() else joined[:, order]


def linear_predictor(terms: Iterable[Term], offset: Array | None, coefficients: Kind) -> Kind:
    """(size, width) coefficients to (size, rows), or to (size, 1) where nothing varies.

    An offset of shape (dwells, rows) gives (size, dwells, rows).
    """
    if offset is not None and offset.ndim == 2:
        flat = linear_predictor(terms, offset.ravel(), coefficients)
        return cast(Kind, flat.reshape(-1, *offset.shape))
    eta = np.zeros((len(coefficients), 1)) if offset is None else offset[None]
    for term in terms:
        part = coefficients[:, term.columns]
        eta = (part if is_intercept(term) else term.matrix.dot(part)) + eta
    if len(eta) != len(coefficients):
        eta = np.repeat(eta, len(coefficients), axis=0)
    return cast(Kind, eta)


def is_intercept(term: Term) -> bool:
    """Whether the term is a column of ones. An excluded intercept has a weight of zero."""
    matrix = term.matrix
    if term.coefficient_names != ("Intercept",) or term.covariates or matrix.weight is not None:
        return False
    return bool((matrix.margins[0].values[:1] == 1).all())
