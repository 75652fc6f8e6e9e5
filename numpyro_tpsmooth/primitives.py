"""The NumPyro level: smoothing priors, linear predictors and the likelihood of an HMM."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.distributions import constraints

from numpyro_tpsmooth.arrays import Array, namespace
from numpyro_tpsmooth.errors import InputError
from numpyro_tpsmooth.formula import Design, Term
from numpyro_tpsmooth.markov.forward_backward import Chain, log_likelihood
from numpyro_tpsmooth.markov.links import Softmax, off_diagonal
from numpyro_tpsmooth.markov.stationary import periodic_law, stationary_law
from numpyro_tpsmooth.penalty import Penalty


class SmoothingPrior(dist.Distribution):
    """The improper Gaussian with precision `sum(lambdas[j] * penalties[j])`.

    It is a normalised density on the precision's range, and flat on its null space.

    Parameters
    ----------
    penalties
        A positive semi-definite matrix, or a list of them, or a list of their diagonals.
    lambdas
        One for each penalty, on the last axis. Earlier axes are batch axes. `efs` estimates
        those that are `numpyro.param` sites.

    Examples
    --------
    >>> import numpy as np, numpyro_tpsmooth as tps
    >>> second = np.diff(np.eye(5), 2, axis=0)
    >>> prior = tps.SmoothingPrior(second.T @ second, 10.0)
    >>> bool(prior.log_prob(np.arange(5.0)) == prior.log_prob(np.zeros(5)))
    True
    """

    arg_constraints = {"lambdas": constraints.independent(constraints.positive, 1)}  # noqa: RUF012
    support = constraints.real_vector
    pytree_aux_fields = ("penalty",)

    def __init__(self, penalties: Any, lambdas: Any, *, validate_args: bool | None = None) -> None:
        self.penalty = penalties if isinstance(penalties, Penalty) else Penalty.of(penalties)
        self.lambdas = jnp.atleast_1d(jnp.asarray(lambdas, dtype=float))
        if self.lambdas.shape[-1] != self.penalty.count:
            raise InputError(
                f"SmoothingPrior has {self.penalty.count} penalties, but the last axis of "
                f"`lambdas` has length {self.lambdas.shape[-1]}. Give one lambda for each penalty."
            )
        shapes = self.lambdas.shape[:-1], (self.penalty.width,)
        super().__init__(*shapes, validate_args=validate_args)

    def log_prob(self, value: Array) -> Array:
        value = jnp.asarray(value)
        roughness = (self.penalty.times(value) * value[..., None, :]).sum(axis=-1)
        scale = self.penalty.log_determinant(self.lambdas) - self.penalty.rank * np.log(2 * np.pi)
        return (scale - (self.lambdas * roughness).sum(axis=-1)) / 2

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        raise NotImplementedError(
            "A smoothing prior is improper and can't be drawn from. Give its site a value, with "
            "handlers.substitute or with posterior draws."
        )


def predictor(name: str, design: Design, size: int | None = None) -> Array:
    """Linear predictors on a design, with their coefficients as sample sites.

    Unpenalised coefficients are the site `"{name}.coef"`, under a flat prior. Each smooth is a
    site such as `"{name}.s(x)"`, under a `SmoothingPrior` whose lambdas are `numpyro.param`
    sites such as `"{name}[0]:s(x)"`.

    Parameters
    ----------
    name
        The start of the sites' names.
    design
        From `design`.
    size
        How many predictors, each with its own coefficients and lambdas.

    Returns
    -------
    Array
        Of shape (rows, size), or (rows,) if `size` is left out.
    """
    if not isinstance(design, Design):
        raise InputError(f"The predictor {name!r} needs the result of tps.design(formula, table).")
    if size is not None and (not isinstance(size, int | np.integer) or size < 1):
        raise InputError(f"The predictor {name!r} needs a positive whole size, not {size!r}.")
    labels = [name] if size is None else [f"{name}[{k}]" for k in range(size)]
    sites = coefficient_sites(name, labels, design)
    lambdas = lambda_sites(dict.fromkeys(lambda_names(sites, labels), 1.0))
    values = [sample_site(site, lambdas) for site in sites]
    eta = jnp.zeros((len(labels), design.rows)) + linear_predictor(
        design.terms, design.offset, gather(sites, values, len(labels))
    )
    return eta[0] if size is None else eta.T


def transition_matrix(eta: Array) -> Array:
    """Transition matrices whose rows are softmaxes, with the diagonal as reference.

    Parameters
    ----------
    eta
        Of shape (..., N * (N - 1)): the off-diagonal entries' logits, row by row. Minus infinity
        gives a probability of exactly zero.

    Returns
    -------
    Array
        Of shape (..., N, N).
    """
    eta = jnp.asarray(eta, dtype=float)
    states = states_for(eta.shape, "transition_matrix")
    gamma = Softmax(states, off_diagonal(states)).matrices(jnp.moveaxis(eta, -1, 0))
    return jnp.moveaxis(gamma, (0, 1), (-2, -1))


def stationary(gamma: Array, periodic: bool = False) -> Array:
    """The stationary law of a transition matrix, or of each in a batch.

    Parameters
    ----------
    gamma
        Of shape (..., N, N).
    periodic
        Take the third axis from the end as the rows of one cycle, and give the periodically
        stationary law at its first row: the d with d = d G(2) ... G(L) G(1).
    """
    gamma = jnp.asarray(gamma, dtype=float)
    if gamma.ndim < 2 + periodic or gamma.shape[-1] != gamma.shape[-2]:
        wanted = "(..., rows, N, N)" if periodic else "(..., N, N)"
        raise InputError(f"stationary needs matrices of shape {wanted}, not {gamma.shape}.")
    if periodic:
        return periodic_law(jnp.roll(jnp.moveaxis(gamma, -3, 0), -1, axis=0))
    return stationary_law(gamma)


def hmm_factor(
    name: str, initial: Array, gamma: Array, log_probs: Array, track: Array | None = None
) -> None:
    """Add the log-likelihood of a hidden Markov model to the NumPyro model, as a factor.

    Its derivative is by forward-backward, and is exact with zeros in `gamma`.

    Parameters
    ----------
    name
        The factor's site.
    initial
        The state's law at a track's first row: (N,), or (tracks, N) in the order of the rows.
    gamma
        (N, N), or (rows, N, N), where row t holds the step into row t.
    log_probs
        (rows, N): each row's log density in each state, and zero where it is missing.
    track
        (rows,): each row's track. A track's rows must be adjacent.
    """
    initial, gamma, log_probs = (jnp.asarray(a, dtype=float) for a in (initial, gamma, log_probs))
    if log_probs.ndim != 2 or not log_probs.size:
        raise InputError(f"{name}: log_probs must be (rows, states), not {log_probs.shape}.")
    rows, states = log_probs.shape
    first = _first_rows(name, track, rows)
    if gamma.shape not in [(states, states), (1, states, states), (rows, states, states)]:
        raise InputError(
            f"{name}: with log_probs of shape {log_probs.shape}, gamma must be {(states, states)} "
            f"or {(rows, states, states)}, not {gamma.shape}. Row t holds the step into row t, so "
            "the first row is there but unused."
        )
    tracks = int(first.sum()) if isinstance(first, np.ndarray) else len(initial)
    if initial.shape not in [(states,), (1, states), (tracks, states)]:
        raise InputError(
            f"{name}: initial must be {(states,)} or, with a law for each track, "
            f"{(tracks, states)}, not {initial.shape}."
        )
    gamma = jnp.moveaxis(gamma.reshape(-1, states, states), 0, -1)
    chain_factor(name, Chain(initial.reshape(-1, states).T, gamma, log_probs.T, first))


class ChainLikelihood(dist.Distribution):
    """Like the distribution behind `numpyro.factor`, but its value is computed only if asked for.

    `efs` asks for the chain instead, and differentiates the recursions itself.
    """

    support = constraints.real
    pytree_data_fields = ("chain",)

    def __init__(self, chain: Chain) -> None:
        self.chain = chain
        super().__init__((), (0,))

    @property
    def log_factor(self) -> Array:
        return log_likelihood(self.chain)

    def log_prob(self, value: Array) -> Array:
        return jnp.broadcast_to(self.log_factor, np.shape(value)[:-1])

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        return jnp.zeros((*sample_shape, 0))


def chain_factor(name: str, chain: Chain) -> None:
    infer = {"is_auxiliary": True, "chain": chain}
    numpyro.sample(name, ChainLikelihood(chain), obs=np.zeros(0), infer=infer)


class Site(NamedTuple):
    """Coefficients that form one sample site: a row for each predictor, or one row for all."""

    name: str
    labels: tuple[str, ...]
    """The predictors, or the name of them all if the coefficients are shared."""
    columns: np.ndarray
    """Of the design."""
    coefficient_names: tuple[str, ...]
    penalty: Penalty | None
    lambdas: np.ndarray
    """Names, with a row for each label and a column for each of the penalty's matrices."""

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.labels), len(self.columns)


def coefficient_sites(name: str, labels: Sequence[str], design: Design) -> list[Site]:
    """How the coefficients of several predictors on one design divide into sites."""

    def site(suffix: str, terms: list[Term]) -> Site:
        rows = (name,) if terms[0].shared else tuple(labels)
        columns = np.concatenate([np.arange(design.width)[term.columns] for term in terms])
        names = tuple(label for term in terms for label in term.coefficient_names)
        penalty = Penalty(np.stack(terms[0].penalties)) if terms[0].penalties else None
        lambdas = [[f"{row}:{label}" for label in terms[0].penalty_names] for row in rows]
        return Site(f"{name}.{suffix}", rows, columns, names, penalty, np.array(lambdas, object))

    plain = [term for term in design.terms if not term.smooth]
    parts = [
        ("coef", [term for term in plain if not term.shared]),
        ("shared", [term for term in plain if term.shared]),
        *((term.label, [term]) for term in design.terms if term.smooth),
    ]
    return [site(suffix, terms) for suffix, terms in parts if terms]


def lambda_names(sites: Sequence[Site], labels: Sequence[str]) -> list[str]:
    """In the order of the predictors, then of terms and margins. Shared terms come last."""
    rows = [pair for site in sites for pair in zip(site.labels, site.lambdas, strict=True)]
    rank = {label: k for k, label in enumerate(labels)}
    rows.sort(key=lambda row: rank.get(row[0], len(rank)))
    return list(dict.fromkeys(name for _, names in rows for name in names))


def lambda_sites(values: Mapping[str, float]) -> dict[str, Array]:
    return {
        name: numpyro.param(name, value, constraint=constraints.positive)
        for name, value in values.items()
    }


def sample_site(
    site: Site, lambdas: Mapping[str, Array], prior: dist.Distribution | None = None
) -> Array:
    if site.penalty is not None:
        weights = [[lambdas[name] for name in row] for row in site.lambdas]
        prior = SmoothingPrior(site.penalty, weights).to_event(1)
    elif prior is None:
        prior = dist.ImproperUniform(constraints.real, (), site.shape)
    return numpyro.sample(site.name, prior, infer={"layout": site})


def gather(sites: Sequence[Site], values: Iterable[Array], size: int) -> Array:
    """The sites' values as one (size, width) array, in the order of the design's columns."""
    parts = [namespace(v).broadcast_to(v, (size, v.shape[1])) for v in values]
    if not parts:
        return np.zeros((size, 0), int)
    order = np.argsort(np.concatenate([site.columns for site in sites]))
    joined = namespace(*parts).concatenate(parts, axis=1)
    return joined if (order == np.arange(len(order))).all() else joined[:, order]


def linear_predictor(terms: Iterable[Term], offset: Array | None, coefficients: Array) -> Array:
    """(size, width) coefficients to (size, rows), or to (size, 1) where nothing varies."""
    eta = np.zeros((len(coefficients), 1)) if offset is None else offset[None]
    for term in terms:
        part = coefficients[:, term.columns]
        eta = (part if is_intercept(term) else term.matrix.dot(part)) + eta
    return eta if len(eta) == len(coefficients) else np.repeat(eta, len(coefficients), axis=0)


def is_intercept(term: Term) -> bool:
    """Whether the term is a column of ones. An excluded intercept has a weight of zero."""
    matrix = term.matrix
    if term.label != "Intercept" or matrix.weight is not None:
        return False
    return bool((matrix.margins[0].values[:1] == 1).all())


def states_for(shape: tuple[int, ...], caller: str) -> int:
    """The N for which the last axis has an entry for each of N * (N - 1) transitions."""
    states = round((1 + np.sqrt(1 + 4 * shape[-1])) / 2) if shape else 0
    if not shape or states * (states - 1) != shape[-1]:
        raise InputError(
            f"{caller} needs N * (N - 1) entries on the last axis (2, 6, 12, ... for 2, 3, 4, ... "
            f"states), but the shape is {shape}."
        )
    return states


def _first_rows(name: str, track: Array | None, rows: int) -> Array:
    if track is None:
        return np.arange(rows) == 0
    if np.shape(track) != (rows,):
        raise InputError(f"{name}: track must have shape {(rows,)}, not {np.shape(track)}.")
    if isinstance(track, jax.core.Tracer):
        return jnp.concatenate([jnp.ones(1, bool), track[1:] != track[:-1]])
    track = np.asarray(track)
    first = np.concatenate([[True], track[1:] != track[:-1]])
    seen = set()
    for row, label in zip(np.flatnonzero(first), track[first].tolist(), strict=True):
        if label in seen or label != label:
            raise InputError(
                f"{name}: the track {label!r} at row {row} is missing or has come up before. "
                "Give every row a track, and sort the rows by track and then by time."
            )
        seen.add(label)
    return first
