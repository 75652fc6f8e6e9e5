"""A fit's linear predictors and their table: all that bands for terms need of it."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from numpyro_tpsmooth.formula import Design, Recipe
from numpyro_tpsmooth.formula.sites import Group, Site
from numpyro_tpsmooth.runtime.types import Table


class Predictors(NamedTuple):
    groups: Sequence[Group]
    designs: Mapping[str, Design]
    """By the groups' `formula`, on the fitted table."""
    table: Callable[[Sequence[Group]], pd.DataFrame]
    """The one that some groups were fitted on."""
    track: str | Sequence[str] | None
    sites: Mapping[str, tuple[Site, np.ndarray]]
    """Each site of coefficients, with its positions in the vector."""
    ties: Mapping[str, str]
    """For each of the sites' lambdas, the fit's lambda that it is."""
    read: Callable[[Table], pd.DataFrame]
    """Another table, with its columns spelt as the model has them."""
    optional: Callable[[pd.DataFrame], Mapping[str, np.ndarray]]
    """For some formulas, the rows of a table that may lack their covariates."""
    kind: Callable[[str], str] = lambda label: label.rpartition("[")[0] or label
    """What a predictor is one of, as "eta" is for "eta[0]"."""

    @property
    def frame(self) -> pd.DataFrame:
        return self.table(self.groups)

    @property
    def recipes(self) -> dict[str, Recipe]:
        return {formula: design.recipe for formula, design in self.designs.items()}
