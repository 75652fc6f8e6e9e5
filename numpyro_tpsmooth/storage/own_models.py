"""What `efs` found, as a file. The model and its data are the user's to pass again."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from numpyro_tpsmooth.errors import InputError
from numpyro_tpsmooth.estimation.estimate import Estimate
from numpyro_tpsmooth.estimation.objective import Objective
from numpyro_tpsmooth.storage import archive
from numpyro_tpsmooth.storage.archive import FileName
from numpyro_tpsmooth.storage.codec import encode
from numpyro_tpsmooth.storage.snapshot import found_by, rebuilt_estimate

_REMEDY = "Pass the same model and `args` as efs had, with designs made on the same table."


def write_estimate(
    path: FileName, estimate: Estimate, labels: Sequence[str], estimates: Mapping[str, np.ndarray]
) -> None:
    root = {
        "estimates": estimates,
        "reml": estimate.point.value,
        "found": found_by(estimate, labels),
    }
    archive.write(path, "fit", *encode(root))


def restore_estimate(objective: Objective, saved: Mapping[str, Any], sites: list[str]) -> Estimate:
    found, penalties = saved["found"], objective.penalties
    if (own := (sites, list(penalties.names))) != (
        kept := (list(saved["estimates"]), found["lambda_names"])
    ):
        raise InputError(
            f"The file's latent sites and lambdas are {kept}, but this model's are {own}. {_REMEDY}"
        )
    estimate = rebuilt_estimate(objective, found, _REMEDY)
    # The likelihood says nothing of the penalties, but this does.
    if (
        estimate.record.failure is None
        and not np.isclose(estimate.point.value, saved["reml"], rtol=1e-6, atol=0.01)
        and not estimate.flat.size
    ):
        raise InputError(f"The model's smoothing priors are not those that were saved. {_REMEDY}")
    return estimate
