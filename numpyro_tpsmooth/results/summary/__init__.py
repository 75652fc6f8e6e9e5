"""A fit on one page, and its variance components."""

from numpyro_tpsmooth.results.summary.summary import Summary

__all__ = ["Summary"]
