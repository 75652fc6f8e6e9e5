"""A Markov-switching GAM for location and scale: Spanish energy prices against the oil price."""

import matplotlib.pyplot as plt

import numpyro_tpsmooth as tps

smooth = 's(Oil, bs="ps", k=12)'
model = tps.HMM(["low", "high"], {"Price": tps.Normal(mean=smooth, sd=smooth)})
fit = model.fit(tps.datasets.energy())
print(fit.summary())

figure, axes = plt.subplots(1, 3, figsize=(12, 3.4), layout="constrained")
tps.plot.observations(fit, "Oil", parameters=["Price.mean"], ax=axes[0])
tps.plot.observations(fit, "Oil", parameters=["Price.sd"], ax=axes[1])
tps.plot.decoded(fit, ax=axes[2])
figure.savefig("energy.png", dpi=110)
print("Saved energy.png")
