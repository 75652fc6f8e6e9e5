"""The types of the arguments that users pass. That of arrays is in `arrays.py`."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal, Protocol, TypeAlias

import numpy as np
from numpy.random import BitGenerator, Generator, SeedSequence
from numpy.typing import ArrayLike


class Frame(Protocol):
    """What the tables of pandas, polars and Arrow have in common."""

    @property
    def columns(self) -> object: ...

    @property
    def shape(self) -> tuple[int, int]: ...


Table: TypeAlias = Frame | Mapping[Any, Any]
"""A pandas, polars or Arrow table, or a dict of columns."""

Whole: TypeAlias = int | np.integer

Seed: TypeAlias = Whole | Sequence[int] | Generator | BitGenerator | SeedSequence | None
"""What `numpy.random.default_rng` takes. None gives other draws at each call."""

State: TypeAlias = str | Whole
"""A state's label."""

Names: TypeAlias = str | Sequence[str]
"""One name, or several."""

Posterior: TypeAlias = Mapping[str, Any]
"""What `sample` and `laplace` return: ArviZ's groups of draws."""

GivenLambdas: TypeAlias = Mapping[str, float] | ArrayLike
"""Some lambdas by name, or all of them in order."""

Method: TypeAlias = Literal["efs", "reml"]

Interval: TypeAlias = Literal["equal-tailed", "hdi"]
