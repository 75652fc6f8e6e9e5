"""New observations: simulations, predictive checks and forecasts."""

from numpyro_tpsmooth.results.simulation.simulate import PredictiveCheck

__all__ = ["PredictiveCheck"]
