"""The paper's second case study: each fly has a daily rhythm of its own. Needs the extra `data`."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import numpyro_tpsmooth as tps

figure, axes = plt.subplots(1, 4, figsize=(12, 3.4), sharey=True, layout="constrained")
for genotype, panels in zip(["wild", "modified"], axes.reshape(2, 2), strict=True):
    data = tps.datasets.fruit_flies(genotype)
    flies = data["aniID"].unique()
    fit = tps.HMM(
        states=["inactive", "active"],
        observations={"activity": tps.NegativeBinomial()},
        transitions=(
            'condition + s(aniID, bs="re", by=condition) + s(tod, bs="cc", by=condition, k=10)'
            f' + ti(aniID, tod, bs=c("re", "cc"), by=condition, k=c({len(flies)}, 10))'
        ),
        knots={"tod": (0, 24)},
        initial=tps.Periodic(48),
        track="trackID",
        tie="transitions",
    ).fit(data)
    print(genotype, fit, fit.variance_components().round(3).to_string(), sep="\n")

    for ax, condition in zip(panels, ["LD", "DD"], strict=True):
        hours = pd.DataFrame({"tod": np.arange(0, 24.5, 0.5), "condition": condition})
        grid = hours.merge(pd.DataFrame({"aniID": flies}), how="cross")
        own = fit.predict("periodic", grid, level=None).query("state == 'active'")
        ax.plot(own.pivot(index="tod", columns="aniID", values="estimate"), lw=0.6, alpha=0.5)
        main = fit.predict("periodic", hours, level=None, exclude=["s(aniID)", "ti(aniID,tod)"])
        main = main.query("state == 'active'")
        ax.plot(main["tod"], main["estimate"], "k", lw=2.5)
        ax.set(title=f"{genotype}, {condition}", xlabel="time of day", xticks=range(0, 25, 6))
axes[0].set(ylabel="P(active)", ylim=(0, 1))
figure.savefig("fruit_flies.png", dpi=110)
print("Saved fruit_flies.png")
