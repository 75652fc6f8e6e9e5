"""A first fit, on a simulated animal whose daily rhythm shifts with the season."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import numpyro_tpsmooth as tps


def waking(hour, day):
    """The true probability of going from resting to moving."""
    peak = 12 + 4 * np.sin(2 * np.pi * day / 365)
    return 1 / (1 + np.exp(1.5 - 1.5 * np.cos(2 * np.pi * (hour - peak) / 24)))


rng = np.random.default_rng(1)
time = np.arange(2 * 365 * 24)
data = pd.DataFrame({"hour": time % 24, "day": time // 24 % 365})
moving = [False]
for chance in waking(data["hour"], data["day"])[1:]:
    moving.append(rng.random() < (0.75 if moving[-1] else chance))
data["step"] = rng.gamma(2.0, np.where(moving, 0.75, 0.1))

smooth = 's(hour, bs="cc", k=8) + s(day, bs="cc", k=8) + ti(hour, day, bs="cc", k=8)'
model = tps.HMM(
    states=["resting", "moving"],
    observations={"step": tps.Gamma()},
    transitions={("resting", "moving"): smooth},
    knots={"hour": (0, 24), "day": (0, 365)},
)
fit = model.fit(data)
print(fit.summary())

grid = pd.MultiIndex.from_product([range(366), np.arange(0, 24.5, 0.5)], names=["day", "hour"])
bands = fit.predict("transitions", grid.to_frame(index=False))
bands = bands.query("from_state == 'resting' and to_state == 'moving'")
bands = bands.assign(truth=waking(bands["hour"], bands["day"]))

figure, axes = plt.subplots(1, 3, figsize=(11, 3.3), layout="constrained")
for ax, column in zip(axes, ["truth", "estimate"], strict=False):
    surface = bands.pivot(index="hour", columns="day", values=column)
    image = ax.contourf(surface.columns, surface.index, surface, np.linspace(0, 0.6, 13))
    ax.set(title=column.capitalize(), xlabel="day", ylabel="hour")
figure.colorbar(image, ax=axes[:2], label="P(resting to moving)")
for day, colour in [(90, "#0072B2"), (270, "#D55E00")]:
    curve = bands[bands["day"] == day]
    axes[2].fill_between(curve["hour"], curve["lower"], curve["upper"], color=colour, alpha=0.25)
    axes[2].plot(curve["hour"], curve["estimate"], color=colour, label=f"day {day}")
    axes[2].plot(curve["hour"], curve["truth"], "k--", linewidth=1)
axes[2].set(title="95% bands, and the truth (dashed)", xlabel="hour", ylim=(0, 0.8))
axes[2].legend(frameon=False, ncols=2, loc="upper center")
figure.savefig("first_fit.png", dpi=110)
print("Saved first_fit.png")
