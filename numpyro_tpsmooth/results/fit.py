"""The result of `HMM.fit`: a thin front, whose methods are the functions of this package."""

from typing import Any

from numpyro_tpsmooth.results.checking.residuals import residuals
from numpyro_tpsmooth.results.fit_data import FitData
from numpyro_tpsmooth.results.prediction.contrasts import contrast, slopes
from numpyro_tpsmooth.results.prediction.draws import draws
from numpyro_tpsmooth.results.prediction.parts import part_prediction, part_scope
from numpyro_tpsmooth.results.prediction.predict import predict
from numpyro_tpsmooth.results.simulation.forecast import forecast
from numpyro_tpsmooth.results.simulation.simulate import predictive_check, simulate
from numpyro_tpsmooth.results.states.decoding import decode, score, state_paths, state_probs
from numpyro_tpsmooth.results.states.dwell_draws import dwell_prediction
from numpyro_tpsmooth.results.states.dwell_times import dwell_times
from numpyro_tpsmooth.results.states.occupancy import occupancy
from numpyro_tpsmooth.results.summary.summary import summary
from numpyro_tpsmooth.results.summary.tables import description
from numpyro_tpsmooth.results.summary.variance_components import variance_components
from numpyro_tpsmooth.storage.archive import FileName
from numpyro_tpsmooth.storage.fits import write_fit
from numpyro_tpsmooth.storage.snapshot import Snapshot, restore, snapshot


class Fit(FitData):
    """A fitted hidden Markov model. `HMM.fit` and `load` make one, and nothing changes it."""

    predict = predict
    draws = draws
    contrast = contrast
    slopes = slopes
    summary = summary
    variance_components = variance_components
    decode = decode
    state_probs = state_probs
    state_paths = state_paths
    score = score
    occupancy = occupancy
    dwell_times = dwell_times
    residuals = residuals
    simulate = simulate
    predictive_check = predictive_check
    forecast = forecast
    _description = description
    _scope = part_scope
    _prediction = part_prediction
    _drawn_only = dwell_prediction

    def save(self, path: FileName) -> None:
        """Write the fit to one file, which `load` opens in this release and in later ones.

        The file holds the whole table, but no pickle and no code.

        Parameters
        ----------
        path
            Such as "fit.tps". A file that is there already is replaced, or on failure left whole.
        """
        write_fit(path, self._snapshot())

    def __reduce__(self) -> tuple[Any, ...]:
        # Designs, Hessians and compiled programs stay behind: they are large, or can't be pickled.
        return restored, (self._snapshot(),)

    def _snapshot(self) -> Snapshot:
        return snapshot(self._binding, self._estimate, self._start_counts)


def restored(saved: Snapshot) -> Fit:
    return Fit(*restore(saved))
