"""The paths under which the reference has listed some classes, which programs may import.

    from numpyro_tpsmooth.inference.efs import EFSResult

Nothing in the package uses this module.
"""

import sys

from numpyro_tpsmooth import empirical_bayes as efs
from numpyro_tpsmooth.posterior import laplace

sys.modules[f"{__name__}.efs"] = efs
sys.modules[f"{__name__}.laplace"] = laplace
