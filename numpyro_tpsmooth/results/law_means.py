"""What stands for the mean of any family's distribution, in a form that can be mixed."""

import numpy as np

from numpyro_tpsmooth.families.law import Eta, Law
from numpyro_tpsmooth.results.angles import mean_vector


def law_means(law: Law, eta: Eta, y: np.ndarray) -> dict[str, np.ndarray]:
    """As `HiddenSeries.state_means` has them, in one state."""
    if not law.ordered:
        return {f"{law.name}.{name}": np.asarray(p) for name, p in law.natural(eta).items()}
    if law.angular:
        return {law.name: mean_vector(law, eta)}
    means = law.mean(eta, y)
    if law.inputs:  # Such as a binomial count, whose trials may be missing with it.
        means = np.where(np.isnan(law.to_columns(y)[law.name])[:, None], np.nan, means)
    return dict(zip(law.columns, means.T, strict=True))
