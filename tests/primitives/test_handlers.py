"""The table of docs/handlers.md: each of NumPyro's handlers and inference classes on our sites."""

from contextlib import nullcontext
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from numpyro import handlers, infer
from numpyro.contrib.control_flow import scan
from numpyro.infer import autoguide
from numpyro.infer.inspect import get_model_relations
from numpyro.infer.reparam import ExplicitReparam
from numpyro.infer.util import log_density
from scipy import stats

import numpyro_tpsmooth as tps
from numpyro_tpsmooth.autodiff.density import inspect_model
from numpyro_tpsmooth.autodiff.handled import warn_of_interventions

jit = partial(jax.jit, compiler_options={"xla_backend_optimization_level": 0})
RNG, ROWS = np.random.default_rng(0), 12
Y, GROUP, KEPT = RNG.normal(size=ROWS), np.arange(ROWS) % 3, np.arange(ROWS) % 4 > 0
GAMMA, LAMBDA = np.array([[0.9, 0.1], [0.3, 0.7]]), "eta:s(g)"
DESIGN = tps.design('s(g, bs="re")', {"g": np.array(list("abc"))[GROUP]})
VALUES = {"eta.coef": np.array([[0.2]]), "eta.s(g)": RNG.normal(size=(1, 3)), "gap": 1.5}
BOTH = pytest.mark.parametrize("factor", [False, True], ids=["HiddenMarkov", "hmm_factor"])


pytestmark = pytest.mark.usefixtures("x64")


def model(factor=False, y=Y, on_predictor=nullcontext, on_chain=nullcontext, **options):
    with on_predictor():
        eta = tps.predictor("eta", DESIGN)
    gap = numpyro.sample("gap", dist.LogNormal(0, 1))
    normal = dist.Normal(eta[:, None] + gap * jnp.arange(2), 1)
    with on_chain():
        if factor:
            tps.hmm_factor("y", [0.5, 0.5], GAMMA, normal.log_prob(y[:, None]))
        else:
            numpyro.sample("y", tps.HiddenMarkov([0.5, 0.5], GAMMA, normal), obs=y, **options)


def likelihood(kept=True):
    means = (0.2 + VALUES["eta.s(g)"][0, GROUP])[:, None] + [0, 1.5]
    probs = np.where(np.reshape(kept, (-1, 1)), stats.norm.pdf(Y[:, None], means), 1)
    forward = 0.5 * probs[0]
    for row in probs[1:]:
        forward = forward @ GAMMA * row
    return np.log(forward.sum())


SMOOTH, GAP = stats.norm.logpdf(VALUES["eta.s(g)"]).sum(), stats.lognorm.logpdf(1.5, 1)
PRIOR = SMOOTH + GAP


def density(handled, values=VALUES):
    return jit(lambda: log_density(handled, (), {}, values)[0])()


def traced(handled):
    jax.eval_shape(lambda: log_density(handlers.seed(handled, 0), (), {}, VALUES)[0])


def as_efs_sees(handled, start=VALUES):
    """The density, and its log-likelihood at the start."""
    found, vector, *_ = inspect_model(handled, start)
    lambdas = np.ones(len(found.penalties.names))
    return found, jit(lambda: found.evaluate(vector, lambdas).log_likelihood)()


def without(name):
    return {key: value for key, value in VALUES.items() if key != name}


@BOTH
def test_a_mask_of_rows_makes_them_missing_and_spares_the_coefficients(factor):
    rows = partial(handlers.mask, mask=KEPT)
    masked = partial(model, factor, on_predictor=rows, on_chain=rows)
    assert_allclose(density(masked), likelihood(KEPT) + PRIOR)
    assert_allclose(density(partial(model, factor, on_chain=partial(rows, mask=False))), PRIOR)
    found, value = as_efs_sees(masked)
    assert found.penalties.names == (LAMBDA,)
    assert_allclose(value, likelihood(KEPT))


@pytest.mark.parametrize("subsample", [None, 4])
def test_a_plate_spares_the_coefficients(subsample):
    plate = partial(numpyro.plate, "rows", ROWS, subsample)
    assert_allclose(
        density(handlers.seed(partial(model, on_predictor=plate), 0)), likelihood() + PRIOR
    )


@BOTH
def test_one_weight_scales_the_likelihood(factor):
    halved = partial(model, factor, on_chain=partial(handlers.scale, scale=0.5))
    assert_allclose(density(halved), likelihood() / 2 + PRIOR)
    assert_allclose(as_efs_sees(halved)[1], likelihood() / 2)


@BOTH
@pytest.mark.parametrize(
    ("handler", "message"),
    [
        (partial(numpyro.plate, "rows", ROWS), "numpyro.plate"),
        (partial(numpyro.plate, "tracks", 3), "numpyro.plate"),
        (partial(handlers.mask, mask=KEPT[1:]), "handlers.mask"),
    ],
)
def test_what_would_count_a_chain_many_times_is_refused(factor, handler, message):
    with pytest.raises(tps.InputError, match=message):
        traced(partial(model, factor, on_chain=handler))


WEIGHTS = partial(handlers.scale, scale=np.ones(ROWS))


@pytest.mark.parametrize("where", ["on_predictor", "on_chain"])
def test_weights_of_rows_are_refused(where):
    with pytest.raises(tps.InputError, match=r"handlers\.scale"):
        traced(partial(model, True, **{where: WEIGHTS}))


@BOTH
def test_a_chain_in_a_scan_is_refused(factor):
    def body(carry, y):
        normal = dist.Normal(jnp.arange(2.0), 1)
        if factor:
            tps.hmm_factor("y", [0.5, 0.5], GAMMA, normal.log_prob(y[:, None]))
        else:
            numpyro.sample("y", tps.HiddenMarkov([0.5, 0.5], GAMMA, normal), obs=y)
        return carry, None

    with pytest.raises(tps.InputError, match="scan"):
        traced(lambda: scan(body, 0.0, jnp.ones((3, 3))))


def test_obs_mask_is_refused():
    with pytest.raises(tps.InputError, match="obs_mask"):
        jax.eval_shape(
            lambda key: infer.initialize_model(key, partial(model, obs_mask=KEPT))[0],
            jax.random.key(0),
        )


def replayed():
    with handlers.block(), handlers.trace() as guide, handlers.seed(rng_seed=0):
        numpyro.sample("gap", dist.Delta(1.5))
    handlers.replay(model, guide)()


def hidden(inner):
    given = handlers.substitute(inner, {"gap": 1.5})
    return handlers.block(given, hide_fn=lambda site: site["name"] == "gap")


@pytest.mark.parametrize(
    ("handled", "start", "lambdas"),
    [
        (handlers.scale(model, 1.0), VALUES, (LAMBDA,)),
        (handlers.seed(model, 0), VALUES, (LAMBDA,)),
        (handlers.infer_config(model, lambda site: {"note": 1}), VALUES, (LAMBDA,)),
        (handlers.scope(model, "a"), {f"a/{k}": v for k, v in VALUES.items()}, (f"a/{LAMBDA}",)),
        (handlers.condition(partial(model, y=None), {"y": Y}), VALUES, (LAMBDA,)),
        (handlers.condition(model, {"gap": 1.5}), without("gap"), (LAMBDA,)),
        (handlers.substitute(model, {"gap": 1.5}), without("gap"), (LAMBDA,)),
        (handlers.condition(model, {"eta.s(g)": VALUES["eta.s(g)"]}), without("eta.s(g)"), ()),
        (handlers.substitute(model, {"eta.s(g)": VALUES["eta.s(g)"]}), without("eta.s(g)"), ()),
        (replayed, without("gap"), (LAMBDA,)),
        (hidden(model), without("gap"), (LAMBDA,)),
    ],
)
def test_efs_finds_the_same_likelihood_and_only_the_sites_left_free(handled, start, lambdas):
    found, value = as_efs_sees(handled, start)
    assert (list(found.positions), found.penalties.names) == (list(start), lambdas)
    assert found.rows == ROWS
    assert_allclose(value, likelihood())


def test_conditioned_data_stay_in_the_likelihood():
    def two_parts():
        numpyro.sample("y", dist.Normal(numpyro.param("mean", 0.5), 1))
        numpyro.sample("noise", dist.Normal(0, 1))

    value = as_efs_sees(handlers.condition(two_parts, {"y": 1.0, "noise": 2.0}), {})[1]
    assert_allclose(value, stats.norm.logpdf([0.5, 2]).sum())


DOUBLED = ExplicitReparam(dist.transforms.AffineTransform(0.0, 2.0))


@pytest.mark.parametrize(
    ("handled", "message"),
    [
        (handlers.scale(model, 2.0), "handlers.scale"),
        (partial(model, on_chain=WEIGHTS), "handlers.scale"),
        (handlers.mask(model, False), "handlers.mask"),
        (handlers.lift(model, dist.LogNormal(0, 1)), "handlers.lift"),
        (handlers.reparam(model, {"eta.s(g)": DOUBLED}), "handlers.reparam"),
        (handlers.uncondition(model), "handlers.uncondition"),
        (handlers.uncondition(partial(model, True)), "handlers.uncondition"),
        (partial(model, y=None), "has no data"),
        (partial(model, on_predictor=partial(numpyro.plate, "rows", ROWS, 4)), "subsample_size"),
    ],
)
def test_efs_refuses_by_name(handled, message):
    with pytest.raises(tps.InputError, match=message):
        inspect_model(handled)


def test_lift_reparam_and_do_outside_efs():
    lifted = handlers.lift(model, dist.Exponential(1.0))
    assert_allclose(density(lifted, VALUES | {LAMBDA: 1.0}), likelihood() + PRIOR - 1)
    doubled = handlers.reparam(model, {"eta.s(g)": DOUBLED})
    values = without("eta.s(g)") | {"eta.s(g)_base": 2 * VALUES["eta.s(g)"]}
    assert_allclose(density(doubled, values), likelihood() + PRIOR - 3 * np.log(2))
    cut = handlers.do(model, {"gap": 1.5})
    expected = likelihood() + SMOOTH + stats.lognorm.logpdf(9, 1)
    assert_allclose(density(cut, VALUES | {"gap": 9.0}), expected)
    with pytest.warns(tps.ModelWarning, match=r"handlers\.do leaves \['gap'\]"):
        warn_of_interventions(handlers.seed(cut, 0))


def test_prior_predictive_names_what_is_improper_and_draws_once_it_is_given():
    unobserved = handlers.uncondition(model)
    with pytest.raises(tps.InputError, match=r"'eta\.coef' can't be drawn from. Its prior is flat"):
        infer.Predictive(unobserved, num_samples=2)(jax.random.key(0))
    curve = tps.design("s(x, k=5)", {"x": np.arange(9.0)})
    with pytest.raises(tps.InputError, match=r"'f\.s\(x\)' can't .* 1 of its 4 directions"):
        handlers.seed(handlers.condition(tps.predictor, {"f.coef": np.ones((1, 1))}), 0)("f", curve)
    given = handlers.condition(unobserved, {"eta.coef": np.zeros((1, 1)), "gap": 2.0})
    first = jit(infer.Predictive(given, num_samples=4000))(jax.random.key(0))["y"][:, 0]
    halves = stats.norm([[0], [2]], np.sqrt(2))
    assert stats.kstest(first, lambda y: halves.cdf(y).mean(axis=0)).pvalue > 0.01


def test_prior_predictive_at_the_formula_level():
    y = RNG.normal(4.0 * (np.arange(300) // 20 % 2))
    priors = {"transitions": dist.Normal(-2, 1), "y.mean": dist.Normal(1, 5)}
    priors |= {"y.sd[0]": dist.Normal(0, 1), "y.sd[1]": dist.Normal(1, 0.5)}
    fitted = tps.HMM(2, {"y": tps.Normal()}, priors=priors).fit({"y": y}).numpyro_model
    draws = jit(infer.Predictive(fitted, num_samples=2000))(jax.random.key(0))
    standard = np.hstack([(draws["y.mean"] - 1) / 5, (np.log(draws["y.sd"]) - [0, 1]) / [1, 0.5]])
    assert_allclose(standard.T @ standard / 2000, np.eye(4), atol=0.1)
    with pytest.raises(tps.InputError, match=r"handlers\.mask can't"):
        jax.eval_shape(handlers.seed(handlers.mask(fitted, y > 0), 0))
    del priors["y.sd[1]"]
    partly = tps.HMM(2, {"y": tps.Normal()}, priors=priors).fit({"y": y}).numpyro_model
    with pytest.raises(tps.InputError, match=r"'y\.sd\.coef' can't be drawn from. 1 of its 2"):
        jax.eval_shape(handlers.seed(partly, 0))


@BOTH
def test_the_models_graph_can_be_read_again_and_again(factor):
    for _ in range(2):
        parents = get_model_relations(model, (factor,))["sample_sample"]["y"]
        assert parents == ["eta.coef", "eta.s(g)", "gap"]


def test_log_likelihood_and_the_elbos_have_the_models_own_density():
    def guide():
        for name, value in VALUES.items():
            numpyro.sample(name, dist.Delta(value, event_dim=np.ndim(value)))

    def values(key):
        elbos = infer.Trace_ELBO, infer.TraceGraph_ELBO, infer.RenyiELBO, infer.TraceMeanField_ELBO
        draws = {name: jnp.asarray(value)[None] for name, value in VALUES.items()}
        losses = [elbo().loss(key, {}, model, guide) for elbo in elbos]
        return infer.log_likelihood(model, draws)["y"], losses

    own, losses = jit(values)(jax.random.key(0))
    assert_allclose(own, [likelihood()])
    assert_allclose(losses, -likelihood() - PRIOR)


def with_a_discrete_site():
    numpyro.sample("coin", dist.Bernoulli(0.5))
    model()


def with_a_subsample():
    model()
    with numpyro.plate("rows", ROWS, 4):
        eta = numpyro.subsample(tps.predictor("other", DESIGN), 0)
        numpyro.sample("z", dist.Normal(eta, 1), obs=numpyro.subsample(Y, 0))


KERNELS = {
    "NUTS": lambda: infer.NUTS(model, init_strategy=infer.init_to_median),
    "HMC": lambda: infer.HMC(model, forward_mode_differentiation=True),
    "BarkerMH": lambda: infer.BarkerMH(model),
    "SA": lambda: infer.SA(model),
    "AIES": lambda: infer.AIES(model),
    "ESS": lambda: infer.ESS(model),
    "HMCGibbs": lambda: infer.HMCGibbs(infer.HMC(model), lambda **_: {"gap": 1.5}, ["gap"]),
    "DiscreteHMCGibbs": lambda: infer.DiscreteHMCGibbs(infer.HMC(with_a_discrete_site)),
    "MixedHMC": lambda: infer.MixedHMC(infer.HMC(with_a_discrete_site)),
    "HMCECS": lambda: infer.HMCECS(infer.HMC(with_a_subsample)),
}


def step_of(name, key):
    kernel = KERNELS[name]()
    key = jax.random.split(key, 10) if name in ("AIES", "ESS") else key
    state = kernel.sample(kernel.init(key, 1, None, (), {}), (), {})
    return getattr(state, kernel.sample_field)


@pytest.mark.parametrize("name", KERNELS)
def test_each_kernel_takes_a_step(name):
    """Traced but not compiled: a kernel sees only the density, which is checked above."""
    shapes = jax.eval_shape(partial(step_of, name), jax.random.key(0))
    assert shapes["eta.s(g)"].shape[-2:] == (1, 3)


@pytest.mark.parametrize("name", ["AutoDelta", "AutoNormal", "AutoMultivariateNormal"])
def test_each_kind_of_guide_takes_a_step(name):
    plated = partial(model, on_predictor=partial(numpyro.plate, "rows", ROWS))
    guide = getattr(autoguide, name)(plated)
    svi = infer.SVI(plated, guide, numpyro.optim.Adam(0.1), infer.Trace_ELBO())

    def step(key):
        return guide.median(svi.get_params(svi.update(svi.init(key))[0]))

    assert jax.eval_shape(step, jax.random.key(0))["eta.s(g)"].shape == (1, 3)


def test_the_manual_has_every_handler_and_kernel():
    page = (Path(__file__).parents[2] / "docs" / "handlers.md").read_text()
    assert [name for name in [*handlers.__all__, *KERNELS] if f"`{name}`" not in page] == []
