"""The elephant's posterior by NUTS: its diagnostics, and its bands beside the Laplace ones.

Run it to save posterior_trace.png, posterior_energy.png and posterior_bands.png in the current
folder. It takes a minute or two.
"""

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import numpyro_tpsmooth as tps

DAYS = {"15 January": 15, "15 May": 135, "15 September": 258}


def diagnose(posterior):
    natural = ["step.mean", "step.sd", "angle.concentration"]
    print(az.summary(posterior, var_names=natural))
    r_hat = max(float(x.max()) for x in az.rhat(posterior).data_vars.values())
    effective = min(float(x.min()) for x in az.ess(posterior).data_vars.values())
    print(f"Largest R-hat: {r_hat:.4f}")
    print(f"Least bulk effective size: {effective:.0f}")
    print(f"Divergences: {int(posterior.sample_stats['diverging'].sum())}")

    az.plot_trace(posterior, var_names=natural)
    plt.savefig("posterior_trace.png", dpi=120, bbox_inches="tight")
    az.plot_energy(posterior)
    plt.savefig("posterior_energy.png", dpi=120, bbox_inches="tight")


def draw_bands(fit, posterior):
    hours = np.linspace(0, 24, 97)
    figure, axes = plt.subplots(
        2, 3, figsize=(11, 6), sharex=True, sharey="row", layout="constrained"
    )
    for column, (date, day) in zip(axes.T, DAYS.items(), strict=True):
        grid = pd.DataFrame({"tod": hours, "doy": day})
        both = (
            fit.predict("transitions", grid, lambda_uncertainty=False),
            fit.predict("transitions", grid, posterior=posterior, lambda_uncertainty=False),
        )
        for ax, origin in zip(column, fit.model.states, strict=True):
            laplace, nuts = (t[(t.from_state == origin) & (t.to_state != origin)] for t in both)
            ax.fill_between(hours, laplace.lower, laplace.upper, alpha=0.3, label="Laplace, 95%")
            ax.plot(hours, nuts.lower, "--", color="C1", label="NUTS, 95%")
            ax.plot(hours, nuts.upper, "--", color="C1")
            ax.plot(hours, laplace.estimate, color="C0", label="mode")
        column[0].set_title(date)
        column[1].set(xlabel="hour of the day", xticks=range(0, 25, 6))
    for ax, origin in zip(axes[:, 0], fit.model.states, strict=True):
        ax.set_ylabel(f"probability of leaving {origin}")
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
    figure.savefig("posterior_bands.png", dpi=120)


def main():
    model = tps.HMM(
        states=["encamped", "exploratory"],
        observations={"step": tps.Gamma(), "angle": tps.VonMises(mean=0)},
        transitions='s(tod, bs="cc", k=12) + s(doy, bs="cc", k=12) + ti(tod, doy, bs="cc", k=12)',
        knots={"tod": (0, 24), "doy": (0, 366)},
        initial=tps.Periodic(12),
    )
    fit = model.fit(tps.datasets.elephant())
    print(fit.laplace_check())
    posterior = fit.sample()
    diagnose(posterior)
    draw_bands(fit, posterior)


if __name__ == "__main__":
    main()
