"""The paper's third case study, on one of its 19 tracks. docs/paper.md says how to fit all.

Where, and at what hour, does a travelling muskox stop to forage? Needs the extra `data`.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy.spatial import KDTree

import numpyro_tpsmooth as tps

data = tps.prepare_tracks(tps.datasets.muskox().drop(columns="step"), x="x", y="y")
# Positions are covariates here, and a covariate can't be missing.
data[["x", "y"]] = data[["x", "y"]].interpolate(limit_direction="both") / 1000
data["tday"] = (data["tday"].iloc[0] + np.arange(len(data))) % 24

space_time = (
    's(x, y, bs="tp", k=50) + s(tday, bs="cc", k=8)'
    ' + ti(x, y, tday, d=c(2, 1), bs=c("tp", "cc"), k=c(50, 8))'
)
fit = tps.HMM(
    states=["resting", "foraging", "travelling"],
    observations={"step": tps.Gamma(), "angle": tps.VonMises(mean=[np.pi, 0, 0])},
    transitions={("travelling", "foraging"): space_time},
    knots={"tday": (0, 24)},
).fit(data)
print(fit.summary())

x, y = np.meshgrid(*(np.linspace(data[c].min(), data[c].max(), 90) for c in "xy"))
grid = pd.DataFrame({"x": x.ravel(), "y": y.ravel()})
far = KDTree(data[["x", "y"]]).query(grid)[0] > 2  # The surface means little where it never went.
maps = {
    hour: fit.predict("transitions", grid.assign(tday=hour), level=None)
    .query("from_state == 'travelling' and to_state == 'foraging'")["estimate"]
    .mask(far)
    for hour in range(0, 24, 4)
}
top = max(values.max() for values in maps.values())
figure, axes = plt.subplots(2, 3, figsize=(10, 4.2), sharex=True, sharey=True, layout="constrained")
for ax, (hour, values) in zip(axes.flat, maps.items(), strict=True):
    image = ax.pcolormesh(x, y, values.to_numpy().reshape(x.shape), vmin=0, vmax=top)
    ax.plot(data["x"], data["y"], color="white", lw=0.3, alpha=0.6)
    ax.set(title=f"{hour}:00", aspect="equal")
figure.colorbar(image, ax=axes, label="P(travelling to foraging)", shrink=0.6)
figure.supxlabel("easting (km)")
figure.supylabel("northing (km)")
figure.savefig("muskox.png", dpi=110)
print("Saved muskox.png")
