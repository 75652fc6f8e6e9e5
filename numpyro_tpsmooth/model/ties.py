"""Whether the data can determine the coefficients that `shared(..., id=)` ties together.

One formula may hold two intercepts, if other formulas tell them apart. So no design can say this
by itself, as it does for its other terms.
"""

from collections.abc import Mapping

import numpy as np

from numpyro_tpsmooth.errors import InputError
from numpyro_tpsmooth.formula import Design
from numpyro_tpsmooth.formula.sites import Group
from numpyro_tpsmooth.formula.terms.overlaps import first_collinear, unpenalised, upper_factor
from numpyro_tpsmooth.model.layout import Layout


def check_ties(layout: Layout, designs: Mapping[str, Design]) -> None:
    parts = [_remainder(g, designs[g.formula]) for g in layout.groups if layout.has_ties(g)]
    places = sorted({place for own, _, _ in parts for place in own})
    if not places:
        return
    blocks, squares = [np.zeros((len(places),) * 2)], np.zeros(len(places))
    for own, remainder, whole in parts:
        to_places = 1.0 * np.equal.outer(own, places)
        blocks.append(remainder @ to_places)
        squares += whole @ to_places
    column = first_collinear(np.linalg.qr(np.vstack(blocks), "r"), np.sqrt(squares))
    if column is not None:
        name = next(name for name, (_, at) in layout.sites.items() if places[column] in at)
        raise InputError(
            f"The coefficients of {name} can't be told apart from others: wherever that term "
            "stands, it is collinear with the formula's other terms. Remove one of them from some "
            "formula. A smooth holds the straight line in its covariates, so write an interaction "
            'as ti(), and a deviation from a shared smooth with bs="ts".'
        )


def _remainder(group: Group, design: Design) -> tuple[list[int], np.ndarray, np.ndarray]:
    """Of the tied unpenalised columns: a position that stands for each, the triangular factor of
    what the other terms leave of them, and their sums of squares."""
    terms = sorted(design.terms, key=lambda term: term.tie is not None)
    matrices = [unpenalised(term.matrix, term.penalties) for term in terms]
    pairs = zip(terms, matrices, strict=True)
    places = [x for t, m in pairs if t.tie for x in group.positions[0, t.columns][: m.width]]
    if not places:
        return [], np.zeros((0, 0)), np.zeros(0)
    defined = np.resize(~design.undefined, terms[0].matrix.rows)  # at each value of any dwell()
    root = upper_factor([m for m in matrices if m.width], np.flatnonzero(defined))
    count = len(places)
    return places, root[-count:, -count:], np.square(root[:, -count:]).sum(axis=0)
