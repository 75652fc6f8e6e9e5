"""All that a file can ask to have built. A tag, and the names of its fields, are for good.

A class may move or be renamed, since files know only its tag. A new field needs a default that
gives the old behaviour. Any other change needs a new format version and a reader for the old.
"""

from numpyro_tpsmooth.families import (
    categorical,
    circular,
    continuous,
    counts,
    custom,
    multivariate,
    proportions,
    spline,
    zeros,
)
from numpyro_tpsmooth.families.family import Keyed
from numpyro_tpsmooth.formula import designs, recipes
from numpyro_tpsmooth.model.initial.periodic import Periodic
from numpyro_tpsmooth.splines import cubic, cyclic_cubic, cyclic_p_spline, p_spline, thin_plate

CLASSES: dict[str, type] = {
    "periodic": Periodic,
    "keyed": Keyed,
    "recipe": designs.Recipe,
    "term": recipes.TermRecipe,
    "margin.factor": recipes.FactorMargin,
    "margin.number": recipes.NumberMargin,
    "margin.spline": recipes.SplineMargin,
    "basis.b_spline": p_spline.BSplineBasis,
    "basis.cubic": cubic.CubicBasis,
    "basis.cyclic_b_spline": cyclic_p_spline.CyclicBSplineBasis,
    "basis.cyclic_cubic": cyclic_cubic.CyclicCubicBasis,
    "basis.thin_plate": thin_plate.ThinPlateBasis,
    "family.bernoulli": counts.Bernoulli,
    "family.beta": proportions.Beta,
    "family.binomial": counts.Binomial,
    "family.categorical": categorical.Categorical,
    "family.dirichlet": proportions.Dirichlet,
    "family.exponential": continuous.Exponential,
    "family.gamma": continuous.Gamma,
    "family.log_normal": continuous.LogNormal,
    "family.multivariate_normal": multivariate.MultivariateNormal,
    "family.negative_binomial": counts.NegativeBinomial,
    "family.normal": continuous.Normal,
    "family.own": custom.CustomFamily,
    "family.poisson": counts.Poisson,
    "family.spline_density": spline.SplineDensity,
    "family.student_t": continuous.StudentT,
    "family.von_mises": circular.VonMises,
    "family.weibull": continuous.Weibull,
    "family.wrapped_cauchy": circular.WrappedCauchy,
    "family.zero_inflated": zeros.ZeroInflated,
    "family.zero_truncated": zeros.ZeroTruncated,
    "law.beta": proportions.BetaLaw,
    "law.biased": circular.BiasedLaw,
    "law.binomial": counts.BinomialLaw,
    "law.categorical": categorical.CategoricalLaw,
    "law.dirichlet": proportions.DirichletLaw,
    "law.exponential": continuous.ExponentialLaw,
    "law.gamma": continuous.GammaLaw,
    "law.inflated": zeros.InflatedLaw,
    "law.log_normal": continuous.LogNormalLaw,
    "law.multivariate_normal": multivariate.MultivariateNormalLaw,
    "law.negative_binomial": counts.NegativeBinomialLaw,
    "law.normal": continuous.NormalLaw,
    "law.own": custom.CustomLaw,
    "law.partly_fixed": categorical.PartlyFixedLaw,
    "law.poisson": counts.PoissonLaw,
    "law.spline_density": spline.SplineLaw,
    "law.student_t": continuous.StudentTLaw,
    "law.truncated": zeros.TruncatedLaw,
    "law.von_mises": circular.VonMisesLaw,
    "law.weibull": continuous.WeibullLaw,
    "law.wrapped_cauchy": circular.WrappedCauchyLaw,
}
TAGS = {kind: tag for tag, kind in CLASSES.items()}

PRIORS: dict[str, tuple[str, ...]] = {
    "AsymmetricLaplace": ("loc", "scale", "asymmetry"),
    "Cauchy": ("loc", "scale"),
    "Gumbel": ("loc", "scale"),
    "Laplace": ("loc", "scale"),
    "Logistic": ("loc", "scale"),
    "Normal": ("loc", "scale"),
    "SoftLaplace": ("loc", "scale"),
    "StudentT": ("df", "loc", "scale"),
}
"""NumPyro's distributions, with their parameters."""
