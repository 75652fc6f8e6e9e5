"""The paper's first case study: an elephant's daily rhythm through the year."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import numpyro_tpsmooth as tps

data = tps.datasets.elephant()
tod, doy = 's(tod, bs="cc", k=12)', 's(doy, bs="cc", k=12)'
formulas = {
    "constant": "1",
    "time of day": tod,
    "day of year": doy,
    "additive": f"{tod} + {doy}",
    "tensor product": f'{tod} + {doy} + ti(tod, doy, bs="cc", k=12)',
}
fits = {
    name: tps.HMM(
        states=["encamped", "exploratory"],
        observations={"step": tps.Gamma(), "angle": tps.VonMises(mean=0)},
        transitions=formula,
        knots={"tod": (0, 24), "doy": (0, 366)},
        initial=tps.Periodic(12),
    ).fit(data)
    for name, formula in formulas.items()
}
print(tps.compare(fits).round(2).to_string())
fit = fits["tensor product"]
print(fit.summary())

months = {"February": 46, "April": 105, "June": 166, "August": 227, "October": 288, "December": 349}
figure, axes = plt.subplots(2, 3, figsize=(9, 5), sharex=True, sharey=True, layout="constrained")
for ax, (month, day) in zip(axes.flat, months.items(), strict=True):
    grid = pd.DataFrame({"tod": np.linspace(0, 24, 97), "doy": day})
    law = fit.predict("periodic", grid, cycle="tod").query("state == 'exploratory'")
    ax.fill_between(law["tod"], law["lower"], law["upper"], color="#0072B2", alpha=0.25, lw=0)
    ax.plot(law["tod"], law["estimate"], color="#0072B2")
    ax.set(title=f"15 {month}", ylim=(0, 1), xticks=range(0, 25, 6))
figure.supxlabel("time of day")
figure.supylabel("P(exploratory)")
figure.savefig("elephant.png", dpi=110)
print("Saved elephant.png")
