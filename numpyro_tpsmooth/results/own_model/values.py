"""Any site of a NumPyro model as a prediction, by running the model at each draw.

A site is first probed on the fitted rows, to find which predictors it reads and whether it is a
function of each row's predictors alone. Only then is it safe to give it other rows.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from numpyro_tpsmooth.errors import InputError
from numpyro_tpsmooth.families.links import Link
from numpyro_tpsmooth.formula.sites import linear_predictor
from numpyro_tpsmooth.posterior.laplace import Gaussian
from numpyro_tpsmooth.results.own_model.runs import Call, Runs, compiled
from numpyro_tpsmooth.results.prediction.bands import (
    CELLS,
    Block,
    Blocks,
    Curve,
    Eta,
    enclosing_link,
)
from numpyro_tpsmooth.results.prediction.predict import row_by_row
from numpyro_tpsmooth.results.prediction.predictions import Prediction, Rows
from numpyro_tpsmooth.results.prediction.regressions import Quantity
from numpyro_tpsmooth.runtime.arrays import Array
from numpyro_tpsmooth.runtime.devices import own_settings

Etas = Mapping[int, Array]
"""By the number of the call of `predictor`, (size, rows)."""


@dataclass(frozen=True, eq=False)
class SiteValue:
    """Something that a site holds, as a function of the vector and of the predictors."""

    runs: Runs
    name: str
    read: Callable[[dict[str, Any]], Array] = lambda site: site["value"]
    key_names: tuple[str, ...] = ()
    """In place of axis_1, axis_2 and so on."""

    def at(self, vector: Array, etas: Etas) -> Array:
        return jnp.asarray(self.read(self.runs.site(self.name, vector, etas)), float)

    @cached_property
    def calls(self) -> list[Call]:
        """Those that it depends on."""
        (vector, etas), value = self._near, self._on_fitted(*self._near)
        return [
            call
            for call in self.runs.outline.calls
            if not np.array_equal(
                self._on_fitted(vector, {**etas, call.number: 0.9 * etas[call.number] + 0.1}),
                value,
                equal_nan=True,
            )
        ]

    @cached_property
    def shape(self) -> tuple[int, ...]:
        """On the fitted table."""
        return self._on_fitted(*self._near).shape

    @cached_property
    def has_rows(self) -> bool:
        if self.name in self.runs.density.positions:
            return False
        rows = {call.design.rows for call in self.calls} or self.runs.outline.rows
        return bool(self.shape) and self.shape[0] in rows

    @cached_property
    def by_row(self) -> bool:
        """Whether resampling the predictors' rows resamples its own, or it is a constant."""
        if not self.calls or not self.has_rows:
            return not self.calls and not self.has_rows
        if any(call.design.rows != self.shape[0] for call in self.calls):
            return False
        vector, etas = self._near
        rows = np.random.default_rng(0).integers(self.shape[0], size=self.shape[0])
        moved = {**etas, **{call.number: etas[call.number][:, rows] for call in self.calls}}
        pair = self._on_fitted(vector, moved), self._on_fitted(vector, etas)[rows]
        return np.allclose(*pair, rtol=1e-9, atol=0, equal_nan=True)

    def prediction(self, rows: Rows, fitted: bool) -> Prediction:
        """`fitted` says that the rows are the model's own."""
        if self.by_row:
            return self._row_by_row(rows)
        if fitted:
            return self._whole(rows, {}, self.shape)
        count = len(rows.frame)
        shape = self._shape_on(count) if self.calls else None
        # The model's own columns would broadcast against one row, or as many as they have.
        twice = count not in (1, *self.runs.outline.rows) or self._shape_on(2 * count) is not None
        if shape is None or not twice or (self.has_rows and shape[0] != count):
            raise InputError(
                f"The site {self.name!r} can't be evaluated on `data`: it reads rows of the fitted "
                "data, or follows code that does, and only tps.predictor takes new rows. Put the "
                "covariate in a formula (an offset() has no coefficient), or add a "
                "numpyro.deterministic that reads only predictors and parameters."
            )
        return self._whole(
            rows, dict(zip((c.number for c in self.calls), rows.regressions, strict=True)), shape
        )

    def _row_by_row(self, rows: Rows) -> Prediction:
        names, curves = self._curves(self.shape[self.has_rows :])
        quantity = Quantity(names, curves, lambda _: [], 3 * len(curves))
        linear = row_by_row(quantity, rows)

        def block(part: Block) -> Block:
            def predictors(vectors: np.ndarray) -> Eta:
                entries = {x: vectors[None, :, k] for x, k in self._entries.items()}
                return {**part.predictors(vectors), **entries}

            def errors(gaussian: Gaussian) -> Eta:
                entries = {x: gaussian.standard_errors[[k]] for x, k in self._entries.items()}
                return {**part.standard_errors(gaussian), **entries}

            def values(vectors: np.ndarray) -> list[np.ndarray]:
                eta = part.predictors(vectors)
                count = max((len(x) for x in eta.values()), default=1)
                # Few shapes, so few programs to compile.
                padded = 1 << (max(count, 16) - 1).bit_length()
                index = np.minimum(np.arange(padded), count - 1)
                etas = {
                    call.number: np.stack(
                        [eta[x][index % len(eta[x])] for x in call.group.labels]
                    ).transpose(2, 0, 1)
                    for call in self.calls
                }
                return list(self._on_rows(vectors, etas)[:, :count].T)

            return Block(part.rows, values, predictors, errors)

        def split(which: np.ndarray) -> tuple[Blocks, np.ndarray]:
            blocks, places = linear.split(which)
            return lambda draws: map(block, blocks(draws)), places

        return linear._replace(split=split)

    @cached_property
    def _on_rows(self) -> Callable[..., np.ndarray]:
        """From (draws, size, rows) predictors to (draws, rows, curves)."""

        def one(vector: Array, etas: Etas) -> Array:
            if not etas:
                return self.at(vector, etas).reshape(1, -1)
            count, fitted = next(iter(etas.values())).shape[1], self.shape[0]
            if self._shape_on(count) == (count, *self.shape[1:]):
                return self.at(vector, etas).reshape(count, -1)

            # Earlier code needs as many rows as were fitted, so the new ones take their places.
            def part(rows: Array) -> Array:
                return self.at(vector, {k: x[:, rows % count] for k, x in etas.items()})[:count]

            pieces = jax.lax.map(part, np.arange(-(-count // fitted) * fitted).reshape(-1, fitted))
            return pieces.reshape(-1, int(np.prod(self.shape[1:])))[:count]

        return compiled(lambda *draws: jax.lax.map(lambda draw: one(*draw), draws))

    def _whole(
        self, rows: Rows, regressions: Mapping[int, Any], shape: tuple[int, ...]
    ) -> Prediction:
        """Each block runs the model on all rows, and keeps its own."""
        count, length = shape[0] if self.has_rows else 1, len(rows.frame)
        if count != len(rows.frame) or not self.has_rows:
            frame = rows.frame.iloc[:0, :0].reindex(range(count))
            rows = Rows(frame, [], [], np.arange(count), ())
        names, curves = self._curves(shape[self.has_rows :])

        def one(kept: Array, vector: Array) -> Array:
            etas = {}
            for number, (labels, terms, offset, positions) in regressions.items():
                eta = linear_predictor(terms, offset, vector[positions])
                etas[number] = jnp.broadcast_to(eta, (len(labels), length))
            return self.at(vector, etas).reshape(count, -1)[kept]

        run = compiled(lambda kept, vectors: jax.lax.map(partial(one, kept), vectors).T)

        def split(which: np.ndarray) -> tuple[Blocks, np.ndarray]:
            def blocks(draws: int) -> Iterator[Block]:
                step = max(4 * CELLS // (len(curves) * draws), 1)
                for part in (slice(k, k + step) for k in range(0, len(which), step)):
                    yield Block(part, partial(run, which[part]))

            return blocks, np.arange(len(which))

        return Prediction(rows, names, curves, split, whole=True)

    def _curves(self, axes: tuple[int, ...]) -> tuple[tuple[str, ...], Sequence[Curve]]:
        exact = self._exact if self.by_row else {}
        curves = [
            Curve(keys, self._link, *exact.get(k, ())) for k, keys in enumerate(np.ndindex(axes))
        ]
        return self.key_names or tuple(f"axis_{k + 1}" for k in range(len(axes))), curves

    def _shape_on(self, rows: int) -> tuple[int, ...] | None:
        """None if the model can't reach the site with predictors of this length."""
        etas = {call.number: np.zeros((len(call.group.labels), rows)) for call in self.calls}
        try:
            with own_settings():
                return jax.eval_shape(self.at, self.runs.mode, etas).shape
        except (TypeError, ValueError, IndexError, AssertionError):
            return None

    @cached_property
    def _on_fitted(self) -> Callable[..., np.ndarray]:
        return compiled(self.at)

    @cached_property
    def _near(self) -> tuple[np.ndarray, Etas]:
        return self._probe(1, 0.1, np.random.default_rng(0))

    def _probe(
        self, centre: float, spread: float, rng: np.random.Generator
    ) -> tuple[np.ndarray, Etas]:
        """About a multiple of the mode, with predictors that differ in every row."""
        mode, etas = centre * self.runs.mode, {}
        for number, group, design, _ in self.runs.outline.calls:
            eta = linear_predictor(design.terms, design.offset, mode[group.positions])
            etas[number] = eta + rng.normal(0, spread, (len(eta), design.rows))
        return mode + rng.normal(0, spread, len(mode)), etas

    @cached_property
    def _far(self) -> tuple[np.ndarray, np.ndarray]:
        """At widely spread points: the first row's values, and their possible predictors."""
        rng, values, sources = np.random.default_rng(1), [], []
        for centre in (1, -1, 3, -3):
            for spread in (0.5, 2, 5, 20):
                vector, etas = self._probe(centre, spread, rng)
                value = self._on_fitted(vector, etas)
                values.append(np.ravel(value[0] if self.has_rows else value))
                sources.append(
                    np.concatenate([vector, *(etas[x.number][:, 0] for x in self.calls)])
                )
        return np.array(values), np.array(sources)

    @cached_property
    def _link(self) -> Link:
        return enclosing_link(self._far[0][~np.isnan(self._far[0])])

    @cached_property
    def _exact(self) -> dict[int, tuple[str, int]]:
        """The curves that are the link's inverse of one predictor or coefficient, and its sign."""
        (values, sources), size = self._far, len(self.runs.mode)
        labels = [*map(str, range(size)), *(x for call in self.calls for x in call.group.labels)]
        found = {}
        for sign in (-1, 1):
            natural = self._link.to_natural(sign * sources)
            for k, own in enumerate(values.T):
                for j in np.flatnonzero(np.isclose(natural[0], own[0], 1e-9, 0)):
                    if np.allclose(natural[:, j], own, 1e-9, 1e-14):
                        found[k] = "#" * int(j < size) + labels[j], sign
        return found

    @cached_property
    def _entries(self) -> dict[str, int]:
        """Those of the predictors in `_exact` that are entries of the vector."""
        return {x: int(x[1:]) for x, _ in self._exact.values() if x.startswith("#")}
