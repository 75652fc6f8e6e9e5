"""State densities of no fixed shape, for a caracara's activity. Normal ones fit less well."""

import matplotlib.pyplot as plt

import numpyro_tpsmooth as tps

data = tps.datasets.caracara()
training, held_out = data[:6000], data[6000:]
families = {"normal": tps.Normal(), "spline": tps.SplineDensity(k=25)}
figure, axes = plt.subplots(1, 2, figsize=(9, 3.4), sharey=True, layout="constrained")
for ax, (name, family) in zip(axes, families.items(), strict=True):
    fit = tps.HMM(["resting", "feeding", "flying"], {"logVDBA": family}).fit(training)
    print(f"{name}: edf {fit.edf:.1f}, held-out log-likelihood {fit.score(held_out):.1f}")
    tps.plot.densities(fit, ax=ax)
    ax.set_title(f"{name} densities")
figure.savefig("caracara.png", dpi=110)
print("Saved caracara.png")
