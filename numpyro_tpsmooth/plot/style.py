"""What all figures share: colours, panels, and labels that stay plain text."""

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias, Union

import numpy as np
import pandas as pd

from numpyro_tpsmooth.errors import InputError
from numpyro_tpsmooth.results.inputs import states_of
from numpyro_tpsmooth.results.result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Panels: TypeAlias = Union["Axes", Sequence["Axes"], np.ndarray]

OKABE_ITO = ("#E69F00", "#0072B2", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#F0E442", "#000000")
DASHES = ("-", "--", ":", "-.", (0, (5, 1, 1, 1, 1, 1)), (0, (8, 2)))
GREY = "#555555"
PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}
"""Keeps a label such as "$x$" as it is written."""

_MAX_PANELS = 48


def state_colours(fit: Result) -> dict[Any, str]:
    """Each state's colour in every figure: Okabe and Ito's, or viridis for more than eight."""
    states = states_of(fit)
    if len(states) <= len(OKABE_ITO):
        return dict(zip(states, OKABE_ITO, strict=False))
    from matplotlib import colormaps, colors

    shades = colormaps["viridis"](np.linspace(0, 1, len(states)))
    return {state: colors.to_hex(shade) for state, shade in zip(states, shades, strict=True)}


def state_name(state: Any) -> str:
    return state if isinstance(state, str) else f"state {state}"


def panels(
    count: int, ax: Panels | None, size: tuple[float, float] = (4.4, 3.3), columns: int = 0
) -> list[Any]:
    """New axes, or the user's. One that must hold several panels is divided among them."""
    from matplotlib.axes import Axes

    if count > _MAX_PANELS:
        raise InputError(f"That would be {count} panels. Choose at most {_MAX_PANELS} of them.")
    columns = columns or (count if count <= 3 else 2 if count == 4 else 3 if count <= 9 else 4)
    shape = math.ceil(count / columns), columns
    if ax is None:
        import matplotlib.pyplot as plt

        scale = np.array(size) * shape[::-1] * (1.3 if count == 1 else 1)
        figure = plt.figure(figsize=tuple(scale), layout="constrained")
        return [figure.add_subplot(*shape, k + 1) for k in range(count)]
    given = list(np.ravel(np.array(ax, object)))
    if not all(isinstance(one, Axes) for one in given):
        raise InputError(f"`ax` takes matplotlib axes, or a list of them, not {ax!r:.60}.")
    if len(given) >= count:
        return given[:count]
    if len(given) > 1 or given[0].get_subplotspec() is None:
        raise InputError(f"This figure has {count} panels, but `ax` has {len(given)}.")
    cells = given[0].get_subplotspec().subgridspec(*shape)
    given[0].set_visible(False)
    return [given[0].figure.add_subplot(cells[k]) for k in range(count)]


def result(axes: list[Any]) -> Any:
    return axes[0] if len(axes) == 1 else np.array(axes, object)


def name_axes(ax: Any, x: Any, y: Any, title: str = "") -> None:
    ax.set_xlabel(str(x), **PLAIN)
    ax.set_ylabel(str(y), **PLAIN)
    if title:
        ax.set_title(title, fontsize="medium", wrap="$" not in title, **PLAIN)


def name_ticks(ax: Any, positions: Any, labels: list[Any]) -> None:
    step = math.ceil(len(labels) / 40)
    shown = [str(label) for label in labels[::step]]
    crowded = sum(max(map(len, label.split("\n"))) + 1 for label in shown) > 40
    turned = {"rotation": 90, "fontsize": "x-small"} if crowded else {}
    ax.set_xticks(positions[::step], shown, **turned, **PLAIN)


def legend(ax: Any, handles: Mapping[str, Any], **options: Any) -> None:
    # matplotlib leaves out a label that starts with an underscore, so the texts go in afterwards.
    options = {"fontsize": "small", "ncols": math.ceil(len(handles) / 12)} | options
    box = ax.legend(list(handles.values()), ["?"] * len(handles), **options)
    for text, label in zip(box.get_texts(), handles, strict=True):
        text.set(text=label, **PLAIN)


def describe(values: Mapping[str, Any]) -> str:
    """As in "doy = 15, sex = F"."""
    return ", ".join(f"{name} = {_short(value)}" for name, value in values.items())


def concise_dates(axis: Any, values: pd.Series) -> None:
    if values.dtype.kind == "M":
        from matplotlib.dates import ConciseDateFormatter

        axis.set_major_formatter(ConciseDateFormatter(axis.get_major_locator(), tz=values.dt.tz))


def _short(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:.4g}" if abs(value) < 1e3 else f"{value:.7g}"
    return str(value.floor("min")) if isinstance(value, pd.Timestamp) else str(value)
