"""A NumPyro model as a function of one unconstrained vector and of its lambdas."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpyro import handlers
from numpyro.distributions import biject_to, constraints
from numpyro.primitives import Messenger

from numpyro_tpsmooth.autodiff.handled import (
    check_message,
    fixed_parameters,
    is_scaled,
    lambdas_within,
    smoothing_prior,
)
from numpyro_tpsmooth.errors import InputError
from numpyro_tpsmooth.estimation.objective import Block, Penalties
from numpyro_tpsmooth.primitives import ChainLikelihood, gather
from numpyro_tpsmooth.primitives.predictors import Listener, Predictor, PredictorCall, on_predictors
from numpyro_tpsmooth.primitives.sites import chain_of, has_chain, is_stochastic, layout_of
from numpyro_tpsmooth.runtime.arrays import Array
from numpyro_tpsmooth.runtime.devices import own_settings

Trace = dict[str, dict[str, Any]]
Filler = Callable[[dict[str, Any]], Array | None]
"""Gives a message its value, or None to leave it alone."""


class Evaluation(NamedTuple):
    trace: Trace
    log_likelihood: Array
    """Of the observed sites and factors."""
    log_prior: Array
    """Of the ordinary priors, on the unconstrained scale."""
    log_smoothing_prior: Array


@dataclass(frozen=True, eq=False)
class Density:
    """Latent sites lie end to end in the vector, in the order in which the model meets them.

    A `numpyro.param` site that is no lambda is latent too, flat on its unconstrained scale.
    """

    model: Callable[[], Any]
    positions: dict[str, np.ndarray]
    """For each latent site, in its unconstrained shape."""
    penalties: Penalties
    lambda_sites: dict[str, tuple[np.ndarray, np.ndarray]]
    """For each site that holds lambdas: which each entry is, or -1, and its own values."""
    rows: int
    predictors: tuple[Predictor, ...] = ()
    """In the model's order. Empty unless all have the same rows and only latent coefficients."""
    fixed: frozenset[str] = frozenset()
    """Parameters that `handlers.condition` holds at a value. They are traced as not observed."""
    nonstochastic: frozenset[str] = frozenset()
    """The sites of `hmm_factor` with `stochastic=False`."""

    def evaluate(
        self, vector: Array, lambdas: Array, *, chains: bool = True, etas: Sequence[Array] = ()
    ) -> Evaluation:
        """Run the model. To be called inside `jax.jit`, in 64 bits.

        Without `chains`, the log-likelihood leaves out the sites that `is_chain` picks. Each of
        `etas` stands in for one of `predictors`.
        """
        log_jacobians = []

        def fill(site: dict[str, Any]) -> Array | None:
            if site["name"] in self.lambda_sites:
                which, own = self.lambda_sites[site["name"]]
                # A number that is left out can't keep like models from sharing compiled code.
                return (
                    lambdas[which]
                    if which.min() >= 0
                    else jnp.where(which < 0, own, lambdas[which])
                )
            if site["name"] not in self.positions:
                return None
            where = self.positions[site["name"]]
            unconstrained = vector[where.min() : where.max() + 1].reshape(where.shape)
            transform = biject_to(_support(site))
            value = transform(unconstrained)
            if site["type"] == "sample":
                log_jacobians.append(jnp.sum(transform.log_abs_det_jacobian(unconstrained, value)))
            return value

        remaining = iter(etas)
        trace = _run(self.model, fill, lambda _: next(remaining, None))
        _mark_unobserved(trace, self.fixed)
        observed: list[Array] = []
        smoothing: list[Array] = []
        ordinary = log_jacobians
        for name, site in trace.items():
            if site["type"] == "sample" and (chains or not is_chain(site)):
                smooth = name in self.positions and smoothing_prior(site) is not None
                terms = observed if site["is_observed"] else smoothing if smooth else ordinary
                scale = 1.0 if site["scale"] is None else site["scale"]
                terms.append(jnp.sum(scale * site["fn"].log_prob(site["value"])))
        totals = (sum(terms, jnp.zeros(())) for terms in (observed, ordinary, smoothing))
        return Evaluation(trace, *totals)

    def vector_of(self, values: Mapping[str, Array]) -> Array:
        """From the latent sites' own values. To be called as `evaluate` is."""
        trace = _run(self.model, lambda site: values.get(site["name"]), lambda _: None)
        parts = [biject_to(_support(trace[name])).inv(values[name]) for name in self.positions]
        return jnp.concatenate([jnp.ravel(part) for part in parts])


def is_chain(site: dict[str, Any]) -> bool:
    """Whether a site has a chain whose recursions are differentiated by hand.

    JAX takes those of a scaled site, and of a semi-Markov chain.
    """
    own = site.get("fn")
    semi_markov = isinstance(own, ChainLikelihood) and own.chain.dwells > 1
    return has_chain(site) and not is_scaled(site) and not semi_markov


class Inspection(NamedTuple):
    density: Density
    start: np.ndarray
    preset: np.ndarray
    """Lambdas that the model itself fixes; NaN for the others."""
    declared: np.ndarray
    """Each lambda's value in the model."""


def inspect_model(model: Callable[[], Any], start: Mapping[str, Any] | None = None) -> Inspection:
    """Find a model's latent sites, and which `param` feeds which smoothing prior.

    The model is run with its sites nudged by different amounts. A prior's lambda then either
    moves exactly as one entry of one `param` does, or stands still.
    """
    start = dict(start or {})
    found: dict[str, Any] = {"preset": set(), "smooth": {}}

    def probe(nudge: Array) -> tuple[dict[str, Array], ...]:
        unconstrained: dict[str, Array] = {}
        params: dict[str, Array] = {}

        def fill(site: dict[str, Any]) -> Array | None:
            name, given = site["name"], site["value"]
            if site["type"] == "param":
                if name not in params:
                    value = jnp.asarray(_declared(site, start), float)
                    steps = sum(p.size for p in params.values()) + np.arange(value.size) + 1
                    shift = nudge * np.sqrt(steps).reshape(value.shape)
                    params[name] = value + jnp.where(value == 0, shift, value * shift)
                    if given is None:
                        unconstrained[name] = biject_to(_support(site)).inv(value)
                    else:
                        found["preset"].add(name)
                return params[name]
            if given is not None:
                return None
            unconstrained[name] = _start_of(site, start)
            return biject_to(_support(site))(unconstrained[name] + nudge)

        calls: list[PredictorCall] = []
        trace = _run(model, fill, calls.append)
        _check_reparameterised(calls, trace)
        found["fixed"] = fixed_parameters(model, trace, list(unconstrained))
        _mark_unobserved(trace, found["fixed"])
        found["calls"] = [(c.design, c.size or 1, c.sites, _names(c, trace)) for c in calls]
        priors = {name: smoothing_prior(trace[name]) for name in unconstrained}
        found.update(order=list(unconstrained), params=list(params), rows=_rows(trace))
        found["nonstochastic"] = frozenset(n for n in trace if not is_stochastic(trace[n]))
        found["smooth"] = {name: p.penalty for name, p in priors.items() if p is not None}
        weights = {
            name: jnp.broadcast_to(p.lambdas, (*unconstrained[name].shape[:-1], p.penalty.count))
            for name, p in priors.items()
            if p is not None
        }
        within = {name: lambdas_within(site) for name, site in trace.items() if name not in weights}
        others = {name: own for name, own in within.items() if own is not None}
        found["given"] = {n for n in others if n not in unconstrained and layout_of(trace[n])}
        found["altered"] = {n for n in others if n in unconstrained}
        return unconstrained, params, weights | others

    with own_settings():
        compiled = jax.jit(probe)
        runs = [jax.device_get(compiled(nudge)) for nudge in (0.0, 0.01)]
    return _inspection(model, start, found, runs)


def _inspection(
    model: Callable[[], Any], start: dict[str, Any], found: dict[str, Any], runs: list[Any]
) -> Inspection:
    (unconstrained, params, weights), (_, nudged_params, nudged_weights) = runs
    entries = {
        (float(params[name][at]), float(nudged_params[name][at])): (name, at)
        for name in found["params"]
        for at in np.ndindex(params[name].shape)
    }
    sources, values = {}, dict.fromkeys(entries.values(), np.nan)
    for name in found["smooth"]:
        for at in np.ndindex(weights[name].shape):
            pair = float(weights[name][at]), float(nudged_weights[name][at])
            if not 0 < pair[0] < np.inf or (pair[0] != pair[1] and pair not in entries):
                raise InputError(
                    f"Each lambda of the site {name!r} must be a positive constant, or a positive "
                    "numpyro.param passed to SmoothingPrior as it is. To sample the lambdas, run "
                    "efs on the model without handlers.lift, then sample(lambdas='sample')."
                )
            sources[name, at] = entries.get(pair, (f"{name}:lambda", at))
            values[sources[name, at]] = pair[0]
    keys = [key for key, value in values.items() if not np.isnan(value)]
    holders = {name: np.full(params[name].shape, -1) for name, _ in keys if name in params}
    for j, (name, at) in enumerate(keys):
        if name in holders:
            holders[name][at] = j

    def params_in(site: str) -> set[str]:
        pairs = zip(weights[site].ravel(), nudged_weights[site].ravel(), strict=True)
        return {entries[a, b][0] for a, b in np.array(list(pairs)).tolist() if (a, b) in entries}

    for name in filter(params_in, sorted(found["altered"])):
        raise InputError(
            f"The smoothing prior of {name!r} is scaled, masked or transformed, so efs can't "
            "choose its lambdas. Put handlers.scale or handlers.mask around the data alone."
        )
    # A smooth whose coefficients are given has no lambda left to estimate.
    idle = {*holders}.union(*map(params_in, found["given"]))
    latent = [name for name in found["order"] if name not in idle and unconstrained[name].size]
    _check_start(start, latent, list(holders), unconstrained)
    ends = np.cumsum([unconstrained[name].size for name in latent])
    positions = {
        name: np.arange(end - unconstrained[name].size, end).reshape(unconstrained[name].shape)
        for name, end in zip(latent, ends, strict=True)
    }
    number = {key: j for j, key in enumerate(keys)}
    blocks = tuple(
        Block(
            positions[name][row],
            penalty,
            np.array([number[sources[name, (*row, j)]] for j in range(penalty.count)]),
        )
        for name, penalty in found["smooth"].items()
        for row in np.ndindex(positions[name].shape[:-1])
    )
    names = tuple(name + (str(list(at)) if at else "") for name, at in keys)
    declared = np.array([values[key] for key in keys])
    estimated = [name in holders and name not in found["preset"] for name, _ in keys]
    density = Density(
        model,
        positions,
        Penalties(int(ends[-1]), names, blocks),
        {name: (which, params[name]) for name, which in holders.items()},
        found["rows"],
        _predictors(found["calls"], positions),
        found["fixed"],
        found["nonstochastic"],
    )
    vector = np.concatenate([unconstrained[name].ravel() for name in latent])
    return Inspection(density, vector, np.where(estimated, np.nan, declared), declared)


def _mark_unobserved(trace: Trace, names: frozenset[str]) -> None:
    for name in names:
        trace[name]["is_observed"] = False


def _check_reparameterised(calls: list[PredictorCall], trace: Trace) -> None:
    """`handlers.reparam` turns the site that it replaces into a deterministic one."""
    smooths = tuple(site.name for call in calls for site in call.sites if site.penalty is not None)
    values = {id(value) for call in calls for value in call.coefficients}
    for name, site in trace.items():
        if (
            site["type"] == "deterministic"
            and name.endswith(smooths)
            and id(site["value"]) in values
        ):
            raise InputError(
                f"handlers.reparam hides the smoothing prior of {name!r} from efs. Fit the model "
                "without it, and reparameterise the result's numpyro_model."
            )


def _names(call: PredictorCall, trace: Trace) -> list[str | None]:
    """The sites that a predictor's coefficients are. Handlers may rename them, or swap values."""
    names = {(id(layout_of(site)), id(site["value"])): name for name, site in trace.items()}
    pairs = zip(call.sites, call.coefficients, strict=True)
    return [names.get((id(site), id(value))) for site, value in pairs]


def _predictors(calls: list[Any], positions: dict[str, np.ndarray]) -> tuple[Predictor, ...]:
    predictors = []
    for design, size, sites, names in calls:
        shapes = [positions[name].shape if name in positions else None for name in names]
        if not sites or design.rows != calls[0][0].rows or shapes != [s.shape for s in sites]:
            return ()
        predictors.append(Predictor(design, gather(sites, [positions[n] for n in names], size)))
    return tuple(predictors)


class _Fill(Messenger):
    """Like `handlers.substitute`, but it leaves observed sites and plates alone."""

    def __init__(self, fill: Filler) -> None:
        super().__init__()
        self.fill = fill

    def process_message(self, msg: dict[str, Any]) -> None:
        check_message(msg)
        value = None
        if msg["type"] == "param" or (msg["type"] == "sample" and not msg["is_observed"]):
            value = self.fill(msg)
        if value is not None:
            msg["value"] = value


def _run(model: Callable[[], Any], fill: Filler, listener: Listener) -> Trace:
    with handlers.trace() as trace, _Fill(fill), on_predictors(listener):
        model()
    return trace


def _support(site: dict[str, Any]) -> Any:
    if site["type"] == "param":
        return site["kwargs"].get("constraint", constraints.real)
    if site["fn"].support.is_discrete:
        raise InputError(
            f"The site {site['name']!r} is discrete and not observed. Sum it out of the model, as "
            "hmm_factor does with the states."
        )
    return site["fn"].support


def _declared(site: dict[str, Any], start: dict[str, Any]) -> Array:
    if site["value"] is not None:
        return site["value"]
    value = site["args"][0]
    value = value(jax.random.key(0)) if callable(value) else value
    return _given(site["name"], start, np.shape(value)) if site["name"] in start else value


def _start_of(site: dict[str, Any], start: dict[str, Any]) -> Array:
    """The unconstrained start: the user's, or else near the prior's mean."""
    prior, transform = site["fn"], biject_to(_support(site))
    shape = prior.shape(site["kwargs"].get("sample_shape", ()))
    if site["name"] in start:
        return transform.inv(jnp.asarray(_given(site["name"], start, shape)))
    zeros = jnp.zeros(transform.inverse_shape(shape))
    if layout_of(site) is not None or smoothing_prior(site) is not None:
        return zeros
    try:
        centre = transform.inv(jnp.broadcast_to(prior.mean, shape))
    except NotImplementedError:
        centre = zeros
    # Entries that start equal, such as the states' means, would start on a saddle.
    spread = np.linspace(-0.5, 0.5, zeros.size).reshape(zeros.shape) if zeros.size > 1 else 0.0
    return jnp.where(jnp.isfinite(centre), centre, zeros) + spread


def _given(name: str, start: dict[str, Any], shape: tuple[int, ...]) -> np.ndarray:
    try:
        value = np.asarray(start[name], float)
        # One intercept for each predictor may come as a plain list.
        return np.broadcast_to(value[..., None] if (*value.shape, 1) == shape else value, shape)
    except (TypeError, ValueError):
        raise InputError(
            f"start[{name!r}] must be numbers of the site's shape {shape}, not {start[name]!r:.80}."
        ) from None


def _check_start(
    start: dict[str, Any],
    latent: list[str],
    lambdas: list[str],
    unconstrained: dict[str, np.ndarray],
) -> None:
    if not latent:
        raise InputError("The model has no latent sample or param site, so nothing to estimate.")
    for name in start:
        if name not in latent + lambdas:
            raise InputError(f"`start` names {name!r}, but the latent sites are {latent}.")
    for name in latent:
        if not np.isfinite(unconstrained[name]).all():
            raise InputError(
                f"The starting value of {name!r} is on or outside the boundary of its support. "
                "Give one inside it with `start`."
            )


def _rows(trace: Trace) -> int:
    """The number of rows for the BIC: of the chains, or else of the largest observed site."""
    observed = [site for site in trace.values() if site["type"] == "sample" and site["is_observed"]]
    chains = [chain for chain in map(chain_of, observed) if chain is not None]
    if chains:
        return sum(len(chain.first) for chain in chains)
    shapes = [np.shape(site["value"]) for site in observed]
    return max([shape[0] for shape in shapes if shape] + [1])
