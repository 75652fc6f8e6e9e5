"""Makes parametric columns orthogonal for the search, so that a covariate near 1e6 does no harm."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from numpyro_tpsmooth.formula import Term

_ROWS = 16384


class Parametric(NamedTuple):
    """A design's parametric columns. Each has those before it projected out.

    Shared columns come last, so that a shared coefficient stays shared. Those with an id come
    last of all and keep each other, as their coefficients must mean the same in other designs.
    """

    terms: tuple[Term, ...]
    columns: np.ndarray
    basis: np.ndarray
    """Unit upper triangular: from working coordinates to coefficients."""
    sizes: np.ndarray
    """Each working column's root mean square."""

    def matrix(self, rows: slice | np.ndarray) -> np.ndarray:
        return _dense(self.terms, rows) @ self.basis


def parametric(terms: Sequence[Term]) -> Parametric:
    plain = tuple(sorted((t for t in terms if not t.smooth), key=lambda t: (t.shared, bool(t.tie))))
    columns = np.array([k for t in plain for k in range(t.columns.start, t.columns.stop)], int)
    count = len(columns)
    if [term.label for term in plain] in ([], ["Intercept"]):
        return Parametric(plain, columns, np.eye(count), np.ones(count))
    rows, upper = plain[0].matrix.rows, np.zeros((count, count))
    for start in range(0, rows, _ROWS):
        upper = np.linalg.qr(np.vstack([upper, _dense(plain, slice(start, start + _ROWS))]), "r")
    tied = slice(sum(term.matrix.width for term in plain if not term.tie), None)
    upper[tied, tied] = np.diag(np.linalg.norm(upper[tied, tied], axis=0))
    # A pilot fit's subsample may lack a rare level, whose column is then left as it is.
    absent = np.abs(np.diag(upper)) <= 1e-13 * np.linalg.norm(upper, axis=0)
    upper[absent] = np.sqrt(rows) * np.eye(count)[absent]
    basis = np.linalg.inv(upper / np.diag(upper)[:, None])
    return Parametric(plain, columns, basis, np.abs(np.diag(upper)) / np.sqrt(rows))


def _dense(terms: Sequence[Term], rows: slice | np.ndarray) -> np.ndarray:
    return np.concatenate([term.matrix.take(rows).dense() for term in terms], axis=1)
