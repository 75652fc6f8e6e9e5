"""The spline bases under mgcv's names."""

import numpy as np

from numpyro_tpsmooth.splines.basis import Order, Sample, Spline
from numpyro_tpsmooth.splines.cubic import CubicBasis, cubic
from numpyro_tpsmooth.splines.cyclic_cubic import cyclic_cubic
from numpyro_tpsmooth.splines.cyclic_p_spline import cyclic_p_spline
from numpyro_tpsmooth.splines.p_spline import p_spline
from numpyro_tpsmooth.splines.penalties import shrink_cubic, shrink_thin_plate
from numpyro_tpsmooth.splines.thin_plate import thin_plate

SPLINES = ("tp", "ts", "cr", "cs", "cc", "ps", "cp")
MULTIVARIATE = ("tp", "ts")
CUBIC = ("cr", "cs", "cc")
"""These have no `m`, and their coefficients are the function's values already."""


def spline(name: str, sample: Sample, k: int | None, m: Order, knots: np.ndarray | None) -> Spline:
    """Build a basis. `knots` has a column for each covariate; a `k` of None is mgcv's default."""
    if name in CUBIC:
        built = (cyclic_cubic if name == "cc" else cubic)(sample, k, knots)
    else:
        build = {"tp": thin_plate, "ts": thin_plate, "ps": p_spline, "cp": cyclic_p_spline}[name]
        built = build(sample, k, m, knots)
    if name == "cs" and isinstance(built.basis, CubicBasis):
        penalty = shrink_cubic(built.penalty, built.basis.knots)
    elif name == "ts":
        penalty = shrink_thin_plate(built.penalty, built.rank)
    else:
        return built
    return built._replace(penalty=penalty, rank=len(penalty))
