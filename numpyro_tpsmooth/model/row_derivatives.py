"""The narrow part of the Hessian: derivatives in each row's few predictors."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from numpyro_tpsmooth.chunks import CHUNK
from numpyro_tpsmooth.markov.forward_backward import Chain, Smoothing
from numpyro_tpsmooth.markov.links import TransitionLink
from numpyro_tpsmooth.markov.louis import Coupling, likelihood_coupling
from numpyro_tpsmooth.markov.tangents import resolved, step_slopes
from numpyro_tpsmooth.model.columns import Active, RawColumns
from numpyro_tpsmooth.model.gradient import Pass, weighted
from numpyro_tpsmooth.model.series import Series, stack
from numpyro_tpsmooth.model.sweep import Local, Rows

_NARROW = 2**22
"""Entries in the largest array of derivatives by predictor, which sets how many rows share one."""


@dataclass(frozen=True, eq=False)
class RowDerivatives:
    """Predictors that vary by row come first, then the constants."""

    raw: RawColumns
    state: Pass

    @cached_property
    def varying(self) -> list[tuple[str, int]]:
        regressions = [r.regression for r in self.raw.regressions]
        return [(x, k) for k, r in enumerate(regressions) if not r.constant for x in r.labels]

    @cached_property
    def constants(self) -> list[str]:
        regressions = [r.regression for r in self.raw.regressions]
        return [label for r in regressions if r.constant for label in r.labels]

    @cached_property
    def order(self) -> dict[str, int]:
        labels = [label for label, _ in self.varying] + self.constants
        return {label: k for k, label in enumerate(labels)}

    @cached_property
    def _resolved(self) -> tuple[Chain, Smoothing]:
        return resolved(self.state.chain, self.state.smoothing)

    @property
    def step(self) -> int:
        """Rows in one coupling."""
        count = len(self.order)
        return int(np.clip(_NARROW // (count * max(count, self.raw.series.states**2)), 16, CHUNK))

    def local(self, actives: list[Active]) -> Local:
        columns = [self.raw.offsets[label] + actives[r].columns for label, r in self.varying]
        ends = np.cumsum([0, *map(len, columns)]).tolist()
        blocks = [(r, slice(*ends[k : k + 2])) for k, (_, r) in enumerate(self.varying)]
        columns.append(np.array([self.raw.offsets[label] for label in self.constants], int))
        return Local(
            np.concatenate(columns), actives, blocks, slice(ends[-1], ends[-1] + len(columns[-1]))
        )

    def of_link(
        self,
        link: TransitionLink,
        labels: Sequence[str],
        rows: Rows,
        gamma: np.ndarray,
        weights: np.ndarray,
    ) -> tuple[np.ndarray, np.ndarray]:
        """The link's derivatives, placed among all the predictors."""
        gaps = self.raw.series.gaps
        eta = stack({label: _at(self.state.eta[label], rows) for label in labels}, labels)
        own = link.derivatives(eta, None if gaps is None else gaps[rows], gamma, weights)
        count = len(self.order)
        scores = np.zeros((count, *weights.shape))
        curvature = np.zeros((count, count, weights.shape[-1]))
        kept, places = self._places(labels)
        scores[places], curvature[np.ix_(places, places)] = own[0][kept], own[1][np.ix_(kept, kept)]
        return scores, curvature

    def couplings(self, block: slice) -> Iterator[tuple[slice, Coupling]]:
        """For a block of rows that the families' kernels take at once."""
        series: Series = self.raw.series
        eta = {label: _at(values, block) for label, values in self.state.eta.items()}
        bends = [
            [
                part.curvature(eta, j) if part.labels(j) else np.zeros(0)
                for j in range(series.states)
            ]
            for part in (emission.take(block) for emission in series.emissions)
        ]
        for begin in range(0, block.stop - block.start, self.step):
            piece = slice(begin, min(begin + self.step, block.stop - block.start))
            rows = slice(block.start + piece.start, block.start + piece.stop)
            yield rows, self._coupling(rows, bends, piece)

    def _coupling(self, rows: slice, bends: list[list[np.ndarray]], piece: slice) -> Coupling:
        series, smoothing = self.raw.series, self.state.smoothing
        gamma, first = _at(self.state.chain.gamma, rows), np.flatnonzero(series.first[rows])
        smoothed = smoothing.smoothed[:, rows]
        pairs = step_slopes(*self._resolved, rows) * gamma
        layout = series.layout
        scores, curvature = self.of_link(layout.link, layout.transitions, rows, gamma, pairs)
        # No step leads into a first row, so the state is paired with itself there.
        scores[..., first] = 0
        pairs[:, :, first] = np.eye(series.states)[..., None] * smoothed[:, first]
        for emission, slopes, bend in zip(series.emissions, self.state.scores, bends, strict=True):
            for j in range(series.states):
                kept, places = self._places(emission.labels(j))
                if len(kept):
                    own = np.where(smoothed[j] > 0, slopes[j][kept, rows], 0.0)
                    scores[places, :, j] = own[:, None]
                    second = bend[j][..., piece][np.ix_(kept, kept)]
                    curvature[np.ix_(places, places)] = weighted(second, smoothed[j])
        return likelihood_coupling(pairs, scores, curvature, len(self.varying))

    def _places(self, labels: Sequence[str]) -> tuple[np.ndarray, np.ndarray]:
        """Which of these predictors have coefficients, and where those stand."""
        kept = [k for k, label in enumerate(labels) if label in self.order]
        return np.array(kept, int), np.array([self.order[labels[k]] for k in kept], int)


def _at(values: np.ndarray, rows: Rows) -> np.ndarray:
    """Some rows of an array whose last axis has all the rows, or one for all."""
    return values if values.shape[-1] == 1 else values[..., rows]
