"""What the results of both levels share."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from itertools import compress
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd

from numpyro_tpsmooth.errors import InputError, warn
from numpyro_tpsmooth.estimation.estimate import Estimate
from numpyro_tpsmooth.estimation.lambda_uncertainty import rho_covariance
from numpyro_tpsmooth.posterior import arviz_adapter, diagnostics
from numpyro_tpsmooth.posterior.arviz_adapter import Axis, Variable
from numpyro_tpsmooth.posterior.given import FIXED_LAMBDAS, posterior_group
from numpyro_tpsmooth.posterior.laplace import (
    Gaussian,
    LaplaceCheck,
    check_approximation,
    corrected_approximation,
    edf_correction,
    laplace_approximation,
)
from numpyro_tpsmooth.posterior.loo_groups import loo_groups
from numpyro_tpsmooth.runtime.arguments import check_count, check_draws, whole_seed
from numpyro_tpsmooth.runtime.devices import own_settings
from numpyro_tpsmooth.runtime.threads import IMPORTING
from numpyro_tpsmooth.runtime.types import Posterior, Seed, Table

# What needs NumPyro is imported when a posterior is first asked for.
if TYPE_CHECKING:
    from numpyro_tpsmooth.autodiff.density import Density
    from numpyro_tpsmooth.posterior.draws import Draws, Reader
    from numpyro_tpsmooth.posterior.sampling import Sample
    from numpyro_tpsmooth.results.hidden_series import HiddenSeries
    from numpyro_tpsmooth.results.prediction.predictions import Prediction, Scope
    from numpyro_tpsmooth.results.predictors import Predictors
    from numpyro_tpsmooth.results.summary.summary import Description

POSTERIOR_DRAWS = 400
"""An average over a posterior takes at most this many of its draws, as each costs a pass."""
_POINTWISE_LIMIT = 1e9
"""Bytes."""
_MODE_STAMP = "fit_mode_checksum"
_STAMP = "log_likelihood_at_mode"
"""The attribute by which a posterior shows which fit it came from."""
_SPREAD = "flat_directions"


class Result(ABC):
    """An empirical-Bayes fit."""

    _estimate: Estimate

    @property
    def log_likelihood(self) -> float:
        """At the penalised mode, without priors or penalties."""
        return self._estimate.log_likelihood

    @property
    def reml(self) -> float:
        """The restricted log-likelihood by Laplace's method, with no constant. Higher is better."""
        return self._estimate.reml

    @property
    def edf(self) -> float:
        """Effective degrees of freedom, with the unpenalised coefficients that the data inform."""
        return float(self._estimate.edf.sum())

    @property
    def aic(self) -> float:
        """`-2 * log_likelihood + 2 * edf`."""
        return -2 * self.log_likelihood + 2 * self.edf

    @cached_property
    def corrected_aic(self) -> float:
        """The AIC with the degrees of freedom that choosing the lambdas costs."""
        extra = edf_correction(self._estimate, self._laplace, self._rho_covariance)
        return self.aic + 2 * extra

    @property
    def bic(self) -> float:
        """`-2 * log_likelihood + log(rows) * edf`."""
        return -2 * self.log_likelihood + float(np.log(self._fitted_rows)) * self.edf

    @property
    def converged(self) -> bool:
        """Whether the search ended at a mode, with every gradient in log lambda below 1e-4."""
        return self._estimate.record.failure is None

    @property
    def lambdas(self) -> pd.Series:
        """The distinct smoothing parameters."""
        names = pd.Index(self._estimate.objective.penalties.names, dtype=object)
        return pd.Series(self._estimate.record.lambdas, names, float, "lambda", copy=True)

    @property
    def coefficients(self) -> pd.Series:
        """At the mode, on the link scale. A constrained site is on its unconstrained scale."""
        names = np.array(self._labels, object)
        for site, positions in self._predictors.sites.values():
            names[positions] = [[f"{x}:{y}" for y in site.coefficient_names] for x in site.labels]
        return pd.Series(self._coefficients, pd.Index(names), name="estimate", copy=True)

    @property
    def covariance(self) -> pd.DataFrame:
        """Of `coefficients`, by Laplace's method with the lambdas taken as known, as in `summary`.

        It is NaN for one that is undetermined or on a boundary, which has no standard error.
        """
        root = np.where(self._estimate.held[:, None], np.nan, self._laplace.root)
        return pd.DataFrame(root @ root.T, *[self.coefficients.index] * 2)

    @property
    def boundary(self) -> dict[str, str]:
        """The lambdas that ran to a boundary, each with "zero" or "infinity"."""
        sides = zip(self.lambdas.index, self._estimate.boundary, strict=True)
        return {name: side for name, side in sides if side is not None}

    @property
    def trace(self) -> pd.DataFrame:
        """For each round: `reml`, the largest `gradient` in log lambda, and the lambdas."""
        columns = ["reml", "gradient", *self.lambdas.index]
        return pd.DataFrame(self._estimate.record.history, columns=columns, copy=True).rename_axis(
            "round"
        )

    def sample(
        self,
        draws: int = 1000,
        chains: int = 4,
        seed: Seed = 0,
        *,
        warmup: int | None = None,
        lambdas: Literal["fixed", "sample"] = "fixed",
        lambda_prior: Any = None,
        target_accept: float = 0.85,
        log_likelihood: bool | Literal["total"] | None = None,
        posterior_predictive: bool | Literal["loo"] = False,
        progress: bool = True,
    ) -> Any:
        """Draw from the posterior by NUTS, in coordinates that the fit has whitened.

        Divergences, a high R-hat, a low effective size, swapped states and an improper posterior
        each give a `ModelWarning`.

        Parameters
        ----------
        draws
            In each chain, after the warm-up.
        chains
            They run side by side, on as many cores as there are.
        seed
            The same seed gives the same draws.
        warmup
            Draws for tuning. The default is 200, or 300 if the lambdas are sampled.
        lambdas
            "fixed" holds them at their fitted values, which makes bands for smooths too narrow.
            "sample" samples those that the fit estimated too.
        lambda_prior
            For `lambdas="sample"`: a NumPyro distribution for every lambda, or a mapping from
            their names to such distributions. The default is half-Cauchy on `1 / sqrt(lambda)`,
            with its median where the penalty and the data weigh about the same.
        target_accept
            Nearer to one, steps are smaller and divergences fewer.
        log_likelihood
            Whether to keep log p(y_t | all other y) for `az.loo`. By default it is kept if it
            takes under 1 GB. Those terms don't sum to the log-likelihood, as `az.psense` takes
            them to, so for its `likelihood` column give "total": one number for each draw.
        posterior_predictive
            True simulates a new series at each draw, for `az.plot_ppc` and its kin. "loo" draws
            each row from p(y_t | all other y) instead, and leaves the missing rows out. Only
            "loo" suits `az.loo_pit`, `loo_expectations`, `loo_score`, `loo_metrics` and their
            plots. New series would give wrong numbers there, so those functions raise on them.
        progress
            Show a bar if the work takes more than a few seconds.

        Returns
        -------
        InferenceData or DataTree
            Whichever the installed ArviZ uses.
        """
        with IMPORTING:
            from numpyro_tpsmooth.posterior.lambda_priors import lambda_priors, log_densities
            from numpyro_tpsmooth.posterior.nuts import Settings
            from numpyro_tpsmooth.posterior.sampling import sample_posterior
            from numpyro_tpsmooth.posterior.whitening import whitening

        if not isinstance(lambdas, str) or lambdas not in ("fixed", "sample"):
            raise InputError(
                f"`lambdas` must be 'fixed' or 'sample', not {lambdas!r:.60}. To sample at other "
                "values, fit again with them."
            )
        sampled = lambdas == "sample"
        if lambda_prior is not None and not sampled:
            raise InputError("`lambda_prior` has no effect unless lambdas='sample'. Add that.")
        if not isinstance(target_accept, float | np.floating) or not 0 < target_accept < 1:
            raise InputError(f"`target_accept` must lie between 0 and 1, not {target_accept!r}.")
        warmup = (300 if sampled else 200) if warmup is None else warmup
        check_count("draws", draws)
        check_count("chains", chains)
        seed = whole_seed(seed)
        check_count("warmup", warmup, 10)
        self._check_room(chains, int(draws) + int(warmup), log_likelihood, posterior_predictive)
        with own_settings():
            priors = (
                lambda_priors(self._estimate, self._rho_covariance, lambda_prior) if sampled else []
            )
        for message in self._improper:
            warn(message)

        reader = self._reader(True, posterior_predictive)

        def prepare() -> None:
            reader.check_room(chains, draws, log_likelihood not in (None, False, "total"))
            arviz_adapter.load()

        coordinates = whitening(self._estimate, self._laplace, priors)
        settings = Settings(draws, warmup, float(target_accept))
        run = self._run_sampler(
            lambda density: sample_posterior(
                self._estimate, density, coordinates, settings, chains, seed, progress, prepare
            )
        )
        options = log_likelihood, posterior_predictive, seed, progress
        groups, swaps, _ = self._read(reader, run.vectors, run.lambdas, *options)
        groups["sample_stats"] = {name: Variable(values) for name, values in run.stats.items()}
        which = [prior.position for prior in priors]
        names = list(self.lambdas.index[which])
        if priors:
            name = "lambdas" + "_" * ("lambdas" in groups["posterior"])
            axes = (Axis("penalty", names),)
            groups["posterior"][name] = Variable(run.lambdas[..., which], axes)
            groups["log_prior"][name] = Variable(log_densities(priors, run.lambdas), axes)

        moving = ~self._estimate.held
        labels = [x for x, moves in zip(self._labels, moving, strict=True) if moves]
        watched = np.concatenate([run.vectors[..., moving], run.lambdas[..., which]], axis=-1)
        for message in [
            *diagnostics.divergence_concerns(run.stats["diverging"], target_accept),
            *diagnostics.swap_concerns(swaps, self._state_labels),
            *diagnostics.mixing_concerns(watched, labels + [f"the lambda {x}" for x in names]),
        ]:
            warn(message)
        return self._to_arviz(groups, "nuts", sampled)

    def laplace(
        self,
        draws: int = 1000,
        chains: int = 2,
        seed: Seed = 0,
        *,
        lambda_uncertainty: bool = False,
        log_likelihood: bool | Literal["total"] | None = None,
        posterior_predictive: bool | Literal["loo"] = False,
        progress: bool = True,
    ) -> Any:
        """Draw from the Gaussian approximation at the mode, in the form that `sample` returns.

        `laplace_check` says whether it can be trusted.

        Parameters
        ----------
        draws, chains
            All `draws * chains` draws are independent. ArviZ's R-hat wants two chains.
        lambda_uncertainty
            Widen the approximation for the uncertainty of the lambdas.
        seed, log_likelihood, posterior_predictive, progress
            As in `sample`.
        """
        check_count("draws", draws)
        check_count("chains", chains)
        seed = whole_seed(seed)
        self._check_room(chains, draws, log_likelihood, posterior_predictive)
        if not self.converged:
            warn(
                "The fit did not converge, so these draws are not centred on the posterior's mode."
            )
        for message in diagnostics.improper_concerns(*self._flat_labels):
            warn(message)
        rng = np.random.default_rng(seed)
        vectors = self._vectors(None, chains * draws, rng, lambda_uncertainty=lambda_uncertainty)
        lambdas = np.broadcast_to(self.lambdas.to_numpy(), (chains, draws, len(self.lambdas)))
        follow_states = log_likelihood not in (False, "total") or posterior_predictive == "loo"
        reader = self._reader(follow_states, posterior_predictive)
        options = log_likelihood, posterior_predictive, seed, progress
        groups = self._read(reader, vectors.reshape(chains, draws, -1), lambdas, *options).groups
        return self._to_arviz(groups, "laplace", lambda_uncertainty)

    def laplace_check(self, draws: int = 1000, seed: Seed = 0) -> LaplaceCheck:
        """Whether the Laplace approximation can be trusted. If not, use `sample`.

        Parameters
        ----------
        draws
            How many importance ratios to take, at one gradient of the likelihood each.
        seed
            For those draws.

        Returns
        -------
        LaplaceCheck
            With `pareto_k`, the shape of the ratios' tail, and `reliable`.
        """
        check_count("draws", draws, 100)
        seed = whole_seed(seed)
        self._check_room(1, draws)
        return check_approximation(self._estimate, draws, np.random.default_rng(seed))

    @property
    @abstractmethod
    def estimates(self) -> dict[str, np.ndarray]:
        """Each latent site's value at the mode, as `handlers.substitute` takes them."""

    @property
    @abstractmethod
    def numpyro_model(self) -> Callable[[], Any]:
        """The NumPyro model, with no arguments and with the fitted lambdas in place."""

    @property
    @abstractmethod
    def _rows(self) -> int: ...

    @property
    def _fitted_rows(self) -> int:
        """More than `_rows`, if other processes held some."""
        return self._rows

    @property
    @abstractmethod
    def _density(self) -> "Density":
        """Of `numpyro_model`. Its vector is laid out as `_laplace.mean` is."""

    @property
    @abstractmethod
    def _predictors(self) -> "Predictors": ...

    @property
    @abstractmethod
    def _concerns(self) -> list[str]:
        """The warnings that the fit gave."""

    @abstractmethod
    def _description(self, level: float) -> "Description": ...

    @abstractmethod
    def _hidden_series(self, data: Table | None, site: str | None) -> "HiddenSeries": ...

    @abstractmethod
    def _scope(self, what: str, exclude: Any) -> "Scope":
        """The predictors that a prediction of anything but "terms" reads."""

    @abstractmethod
    def _prediction(
        self, what: str, data: Table | None, scope: "Scope", **options: Any
    ) -> "Prediction":
        """Of anything but "terms"."""

    def _run_sampler(self, sampler: Callable[["Density"], "Sample"]) -> "Sample":
        return sampler(self._density)

    def _drawn_only(
        self, what: str, data: Table | None, options: dict[str, Any]
    ) -> "Prediction | None":
        """What `draws` takes, and `predict` doesn't."""
        return None

    @cached_property
    def _coefficients(self) -> np.ndarray:
        """The mode."""
        return self._estimate.objective.basis.to_coefficients(self._estimate.record.vector)

    def _vectors(
        self,
        posterior: Posterior | None,
        count: int | None = POSTERIOR_DRAWS,
        rng: np.random.Generator | None = None,
        *,
        lambda_uncertainty: bool = True,
        mirrored: bool = False,
    ) -> np.ndarray:
        """Draws of the coefficients, as rows.

        A posterior's are thinned evenly to at most `count`. Without one they come from the Laplace
        approximation, and without `rng` too there is only the mode. Mirrored pairs take the
        first-order Monte Carlo error out of an average.
        """
        if posterior is not None:
            draws = self._draws(posterior)
            count = min(count or len(draws), len(draws))
            return draws[np.arange(count) * len(draws) // count]
        if rng is None or not count:
            return self._coefficients[None]
        gaussian = self._corrected_laplace if lambda_uncertainty else self._laplace
        draws = gaussian.draw((count + 1) // 2 if mirrored else count, rng)
        return np.concatenate([draws, 2 * gaussian.mean - draws])[:count] if mirrored else draws

    @cached_property
    def _laplace(self) -> Gaussian:
        return laplace_approximation(self._estimate)

    @cached_property
    def _rho_covariance(self) -> np.ndarray:
        return rho_covariance(self._estimate, self._fitted_rows)

    @cached_property
    def _corrected_laplace(self) -> Gaussian:
        """Widened for the uncertainty of the lambdas."""
        return corrected_approximation(self._estimate, self._laplace, self._rho_covariance)

    @property
    def _labels(self) -> list[str]:
        """A name for each entry of the vector."""
        return [
            name + (str(list(at)) if at else "")
            for name, where in self._density.positions.items()
            for at in np.ndindex(where.shape)
        ]

    @property
    @abstractmethod
    def _state_labels(self) -> Sequence[Any]: ...

    @property
    def _improper(self) -> list[str]:
        """The warnings for a posterior that flat priors leave improper."""
        return diagnostics.improper_concerns(*self._flat_labels)

    @property
    def _flat_labels(self) -> tuple[list[str], list[str]]:
        """The undetermined coefficients, and those on a boundary that the user should hear of."""
        reach, labels = self._estimate.reach, self._labels
        return list(compress(labels, reach.undetermined)), list(compress(labels, reach.on_boundary))

    def _check_room(
        self,
        chains: int,
        draws: int,
        pointwise: bool | str | None = False,
        replicate: bool | str = False,
    ) -> None:
        """The least that draws take. `Reader` asks again, once it knows the model's own sites."""
        if not len(self._coefficients):
            raise InputError(
                "Every parameter is fixed, so there is no posterior. Free one, or draw from the "
                "model as it is, with simulate() or state_paths()."
            )
        if isinstance(replicate, str) and replicate != "loo":
            raise InputError(
                f"`posterior_predictive` must be True, False or 'loo', not {replicate!r:.40}."
            )
        if isinstance(pointwise, str) and pointwise != "total":
            raise InputError(
                f"`log_likelihood` must be True, False or 'total', not {pointwise!r:.40}."
            )
        by_row = self._rows * ((pointwise not in (None, False, "total")) + 2 * bool(replicate))
        check_draws(chains, draws, 8 * (4 * len(self._estimate.record.vector) + 12 + by_row))

    @cached_property
    def _axes(self) -> Mapping[str, tuple[Axis, ...]]:
        """The dimensions and labels that ArviZ is given for the latent sites."""
        with IMPORTING:
            from numpyro_tpsmooth.posterior.draws import latent_axes

        record = self._estimate.record
        return latent_axes(self._density, record.vector, record.lambdas)

    def _reader(self, follow_states: bool, replicate: bool | str) -> "Reader":
        with IMPORTING:
            from numpyro_tpsmooth.posterior.draws import Reader

        mode, lambdas = self._laplace.mean, self._estimate.record.lambdas
        kinds = bool(replicate), replicate == "loo"
        return Reader(self._density, mode, lambdas, {}, None, follow_states, *kinds)

    def _data_groups(
        self, found: "Draws", vectors: np.ndarray, replicate: bool | str, seed: int, progress: bool
    ) -> Mapping[str, dict[str, Variable]]:
        """Observations and their replicates, where the model's own sites don't give them."""
        return {}

    def _read(
        self,
        reader: "Reader",
        vectors: np.ndarray,
        lambdas: np.ndarray,
        pointwise: bool | str | None,
        replicate: bool | str,
        seed: int,
        progress: bool,
    ) -> "Draws":
        with IMPORTING:
            from numpyro_tpsmooth.posterior.draws import total_log_likelihoods

        size = reader.pointwise_bytes * vectors.shape[0] * vectors.shape[1]
        loo = replicate == "loo"
        if pointwise is None and not loo and size >= _POINTWISE_LIMIT:
            warn(
                f"The log_likelihood group would take {size / 1e9:.1f} GB, so it is left out and "
                "az.loo won't work. Pass log_likelihood=True to keep it, or False to agree."
            )
        keep = pointwise not in (False, "total") and bool(
            pointwise or loo or size < _POINTWISE_LIMIT
        )
        found = reader.read(vectors, lambdas, keep or loo, seed, progress)
        if (limits := self._estimate.limits) is not None:
            # Only the parameters are spread. So far out, a simulation could overflow.
            spread = limits.spread(vectors, np.random.default_rng([seed, 2]))
            wide = self._reader(False, False).read(spread, lambdas, False, seed, progress)
            found.groups["posterior"].update(wide.groups["posterior"])
        found.groups.update(self._data_groups(found, vectors, replicate, seed, progress))
        if loo:
            found.groups.update(loo_groups(found.groups))
        if pointwise == "total":
            totals = total_log_likelihoods(self._density, vectors, lambdas)
            found.groups["log_likelihood"] = {"total": Variable(totals)}
        elif not keep:
            del found.groups["log_likelihood"]
        return found

    @property
    def _mode_stamp(self) -> float:
        """One number that changes with any coefficient, and with their order."""
        mode = self._coefficients
        return float(np.arcsinh(mode) @ np.cos(np.arange(len(mode)) ** 2))

    def _to_arviz(
        self, groups: Mapping[str, arviz_adapter.Group], method: str, lambda_uncertainty: bool
    ) -> Any:
        attrs = {"inference_library": "numpyro_tpsmooth", "method": method}
        attrs |= {} if self._estimate.limits is None else {_SPREAD: "spread"}
        if self._estimate.record.free.any() and not lambda_uncertainty:
            attrs[FIXED_LAMBDAS] = "fixed"
        return arviz_adapter.to_arviz(
            groups, {**attrs, _STAMP: self.log_likelihood, _MODE_STAMP: self._mode_stamp}
        )

    def _draws(self, posterior: Posterior) -> np.ndarray:
        """An ArviZ object's draws as rows, each laid out as the mode is."""
        axes = {name: self._axes[name] for name in self.estimates}
        variables, attrs = posterior_group(posterior, axes)
        remedy = "Pass what this fit's own sample() or laplace() returned."
        if abs(attrs.get(_STAMP, self.log_likelihood) - self.log_likelihood) > 1e-3:
            raise InputError(
                f"`posterior` comes from another fit, whose log-likelihood is {attrs[_STAMP]:.3f} "
                f"and not {self.log_likelihood:.3f}. {remedy}"
            )
        if abs(attrs.get(_MODE_STAMP, self._mode_stamp) - self._mode_stamp) > 1e-2:
            raise InputError(
                "`posterior` comes from a fit with the same likelihood but other coefficients, as "
                f"when states are relabelled or a covariate is rescaled. {remedy}"
            )
        sites = []
        for name, value in self.estimates.items():
            draws = variables.get(name, np.zeros(0))
            if draws.shape[1:] != value.shape or not draws.size or not np.isfinite(draws).all():
                raise InputError(
                    f"`posterior` must hold finite draws of {name!r}, each of shape "
                    f"{value.shape}. {remedy}"
                )
            sites.append(draws.reshape(len(draws), -1))
        rows = self._unconstrained(np.concatenate(sites, axis=1, dtype=float))
        limits = self._estimate.limits
        return limits.held(rows) if limits is not None and _SPREAD in attrs else rows

    def _unconstrained(self, draws: np.ndarray) -> np.ndarray:
        """From rows that hold the sites of `estimates` end to end."""
        return draws
