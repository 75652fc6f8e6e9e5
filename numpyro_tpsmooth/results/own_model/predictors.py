"""A NumPyro model's calls of `predictor`, and the tables that their designs were made on."""

from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np
import pandas as pd

from numpyro_tpsmooth.errors import InputError
from numpyro_tpsmooth.formula import Design
from numpyro_tpsmooth.formula.sites import Group, Site
from numpyro_tpsmooth.results.own_model.runs import Runs
from numpyro_tpsmooth.results.predictors import Predictors
from numpyro_tpsmooth.tables import as_frame, respelt
from numpyro_tpsmooth.tables.tracks import track_columns


def predictors_of(runs: Runs) -> Predictors:
    groups, density = [call.group for call in runs.outline.calls], runs.density
    designs = {call.group.formula: call.design for call in runs.outline.calls}
    made, sites = {site.name: site for group in groups for site in group.sites}, {}
    for name, positions in density.positions.items():
        blocks = [x for x in density.penalties.blocks if x.positions[0] in positions]
        if name in made:
            sites[name] = made[name], positions
        elif blocks:  # under a SmoothingPrior of the user's own
            labels = tuple(
                name + (str(list(x)) if x else "") for x in np.ndindex(positions.shape[:-1])
            )
            columns, none = np.arange(positions.shape[-1]), np.zeros((len(labels), 0), object)
            site = Site(name, labels, columns, tuple(map(str, columns)), blocks[0].penalty, none)
            sites[name] = site, positions.reshape(site.shape)
    tracks = {tuple(track_columns(design.track)) for design in designs.values() if design.lags}
    if len(tracks) > 1:
        raise InputError(
            f"The designs' lags look back within {sorted(tracks)}. Give all one `track`."
        )
    track = next(iter(tracks), ())
    needed = [*track, *(name for design in designs.values() for name in design.covariates)]
    return Predictors(
        groups,
        designs,
        partial(_common_table, designs),
        track or None,
        sites,
        {name: name for name in density.penalties.names},
        lambda data: respelt(as_frame(data), needed),
        lambda _: {},
    )


def _common_table(designs: Mapping[str, Design], groups: Sequence[Group]) -> pd.DataFrame:
    """The designs' tables side by side."""
    own = [(designs[group.formula], designs[group.formula].table) for group in groups]
    frame = own[0][1] if own else pd.DataFrame(index=[0])
    for design, table in own[1:]:
        if len(table) == len(frame):
            frame = pd.concat(
                [frame, table.set_axis(frame.index).drop(columns=frame.columns, errors="ignore")],
                axis=1,
            )
        if len(table) != len(frame) or not all(
            table[x].array.equals(frame[x].array) for x in design.covariates if x in table
        ):
            raise InputError(
                f"The predictors {[group.name for group in groups]} have designs on different "
                "tables. Call predict with a table as `data`, or for one predictor at a time."
            )
    return frame
