"""Limits on formulas, above what anyone brings, so that a slip fails at once and not in memory."""

from numpyro_tpsmooth.errors import InputError

MAX_LENGTH = 20_000
MAX_NESTING = 30
MAX_TERMS = 2_000
MAX_MARGINS = 8
"""Covariates in one smooth or interaction."""
MAX_COEFFICIENTS = 25_000
MAX_K = 2_000
MAX_DENSE = 5_000
"""Coefficients of a term whose constraint or penalties are full matrices."""
MAX_CELLS = 10**9
"""Numbers in one basis, evaluated at its covariates' values."""
SMALLER_BASIS = "Lower k, or round the covariate to fewer values."


def check_width(width: int, what: str, limit: int = MAX_COEFFICIENTS) -> None:
    if width > limit:
        raise InputError(
            f"{what} would have {width:,} coefficients, and the limit is {limit:,}. Lower k, use "
            "fewer margins, or look for a column of measurements that is being read as labels."
        )
