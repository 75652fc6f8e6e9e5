"""What the user must be told about a fit or a run of NUTS: one message for each kind of trouble."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from numpyro_tpsmooth.estimation.concerns import listed
from numpyro_tpsmooth.posterior.arviz_adapter import mixing

_R_HAT = 1.01
_EFFECTIVE = 400
"""Both as advised by Vehtari, Gelman, Simpson, Carpenter and Buerkner (2021)."""
_SWAPPED = 0.01


def divergence_concerns(diverging: np.ndarray, target_accept: float) -> list[str]:
    if not diverging.any():
        return []
    return [
        f"{diverging.sum()} of {diverging.size} draws ended in a divergence, so the sampler may "
        "have missed part of the posterior. Sample again with "
        f"target_accept={1 - (1 - target_accept) / 5:.6g}. If they persist, give priors to what "
        "the data say little about, or use fewer states or terms."
    ]


def mixing_concerns(draws: np.ndarray, labels: Sequence[str]) -> list[str]:
    """For draws of shape (chains, draws, labels)."""
    if draws.shape[1] < 8:
        return [f"{draws.shape[1]} draws are too few for R-hat or an effective size. Take more."]
    # A chain that never moves has neither, which must not pass for good news.
    r_hat, effective = mixing(draws)
    r_hat, effective = np.nan_to_num(r_hat, nan=np.inf, posinf=np.inf), np.nan_to_num(effective)
    messages = []
    if (high := r_hat > _R_HAT).any():
        messages.append(
            f"The chains disagree: R-hat is above {_R_HAT} for {high.sum()} of {len(labels)} "
            f"parameters, and {r_hat.max():.3f} for {labels[r_hat.argmax()]}. Don't use these "
            "draws yet. Raise `draws` and `warmup`, and look at az.plot_trace for several modes."
        )
    if (low := effective < _EFFECTIVE).any():
        messages.append(
            f"The bulk effective sample size is below {_EFFECTIVE} for {low.sum()} of "
            f"{len(labels)} parameters, and {effective.min():.0f} for "
            f"{labels[effective.argmin()]}, so means and intervals are imprecise. Raise `draws`."
        )
    return messages


def swap_concerns(swaps: Mapping[tuple[int, int], np.ndarray], states: Sequence[Any]) -> list[str]:
    """For pairs of states, `swaps` has each chain's share of draws in which they swapped."""
    if not swaps:
        return []
    pair = max(swaps, key=lambda pair: swaps[pair].mean())
    if swaps[pair].mean() < _SWAPPED:
        return []
    first, second = (states[k] if states else k for k in pair)
    return [
        f"The states {first!r} and {second!r} swap labels in {swaps[pair].mean():.0%} of the draws "
        f"(chains {np.flatnonzero(swaps[pair]).tolist()}), so whatever is reported for one state "
        "mixes the two. The data barely tell them apart: use fewer states, or separate them by "
        "priors, fixed parameters or known states."
    ]


def improper_concerns(undetermined: Sequence[str], on_boundary: Sequence[str]) -> list[str]:
    """For draws, which a flat prior can't give along a level likelihood."""
    kinds = {
        "that the data don't determine: {}. Their draws are only spread widely about an "
        "arbitrary value": undetermined,
        "that lie on their boundary: {}. Their draws come from the profile likelihood, apart from "
        "the others'": on_boundary,
    }
    return [
        f"The posterior is improper in parameters {text.format(listed(labels))}. For a proper "
        "one, fix them or give them a prior, and fit again."
        for text, labels in kinds.items()
        if labels
    ]
