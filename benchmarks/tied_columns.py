"""How far the flies' fit moves with the arbitrary choice of the columns that are dropped.

Beside `s(tod)`, each `ti(aniID, tod)` loses 8 of its 280 columns, as in mgcv. The flies were all
observed alike, so the candidates tie. Putting the flies in another order makes another choice.
"""

import numpy as np
import pandas as pd
from common import fly_model

import numpyro_tpsmooth as tps

PAPER_LAMBDAS = [1.732, 3.035, 3.020, 0.762, 0.593, 0.680, 0.652, 0.662]

data, rows = tps.datasets.fruit_flies("wild"), []
for seed in range(12):
    order = np.random.default_rng(seed).permutation(data["aniID"].cat.categories)
    table = data.assign(aniID=data["aniID"].cat.reorder_categories(order))
    for name, lambdas in [("the paper's lambdas", PAPER_LAMBDAS), ("converged", None)]:
        fit = fly_model().fit(table, lambdas=lambdas, progress=False)
        rows.append((name, fit.log_likelihood, fit.edf, fit.reml))
results = pd.DataFrame(rows, columns=["fit", "log_likelihood", "edf", "reml"])
print(results.groupby("fit").agg(["min", "max"]).round(2).to_string())
