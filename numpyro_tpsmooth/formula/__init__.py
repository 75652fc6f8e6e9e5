"""Formula text and a table to a `Design`: terms, their matrices and their penalties."""

from numpyro_tpsmooth.formula.build import design
from numpyro_tpsmooth.formula.designs import Design, Recipe, Term
from numpyro_tpsmooth.formula.matrix import Margin, TermMatrix

__all__ = ["Design", "Margin", "Recipe", "Term", "TermMatrix", "design"]
