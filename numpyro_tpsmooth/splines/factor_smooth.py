"""The basis that `bs="fs"` gives each level: every direction is penalised."""

import numpy as np

from numpyro_tpsmooth.errors import InputError
from numpyro_tpsmooth.splines.basis import Sample, Spline, blocks
from numpyro_tpsmooth.splines.constraints import triangular_factor
from numpyro_tpsmooth.splines.penalties import spectrum


def random_curves(spline: Spline, sample: Sample) -> tuple[np.ndarray, np.ndarray]:
    """A change of basis, and the diagonals of the penalties after it.

    The functions become orthogonal over the data. The wiggly ones share a ridge penalty, and each
    of the others has its own. mgcv leaves the rotation among the latter to rounding error. Here
    they are the constant and then polynomials of rising degree: an intercept, a slope.
    """
    width, rank = len(spline.penalty), spline.rank
    diagonal, rotation = spectrum(spline.penalty, rank)
    shares = np.sqrt(sample.counts / sample.counts.sum())[:, None]
    root = triangular_factor(
        shares[rows] * spline.values[rows] for rows in blocks(len(shares), width)
    )
    wiggly, flat = rotation[:, :rank] / np.sqrt(diagonal[:rank]), rotation[:, rank:]
    if rank < width:
        flat = flat @ np.linalg.inv(np.linalg.qr(root @ flat, mode="r"))
        flat = flat @ _by_degree(spline.values @ flat, sample)
        wiggly = wiggly - flat @ ((root @ flat).T @ root @ wiggly)
    _, sizes, axes = np.linalg.svd(root @ wiggly)
    if not sizes.any():
        raise InputError("the covariate has too few distinct values for a curve.")
    wiggly = wiggly @ axes.T / np.sqrt(np.mean(sizes**2))
    penalties = np.vstack([np.arange(width) < rank, np.eye(width)[rank:]])
    return np.hstack([wiggly, flat]), penalties


def _by_degree(values: np.ndarray, sample: Sample) -> np.ndarray:
    """The rotation of orthonormal polynomials that orders them by degree."""
    centred = sample.points - sample.mean(sample.points)
    centred /= np.abs(centred).max(axis=0)
    count = values.shape[1]
    monomials = layer = [(np.ones(len(centred)), 0)]
    while len(monomials) < count:
        axes = range(centred.shape[1])
        layer = [(lower * centred[:, j], j) for lower, first in layer for j in axes[first:]]
        monomials = monomials + layer
    moments = [(sample.counts * monomial) @ values for monomial, _ in monomials[:count]]
    return np.linalg.qr(np.transpose(moments))[0]
