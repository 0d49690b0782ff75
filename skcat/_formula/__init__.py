"""From a formula's text to its terms, and from terms to a sparse design."""

from skcat._formula.coding import Categorical, Numeric, contrast_names
from skcat._formula.design import NamedDesign, build_design
from skcat._formula.parser import as_factor, parse, response_of, warn_of_collapsed_slopes
from skcat._formula.terms import Formula, Term, TermFactor, close_hierarchy, term_name
from skcat._formula.tokens import quote

__all__ = [
    "Categorical",
    "Formula",
    "NamedDesign",
    "Numeric",
    "Term",
    "TermFactor",
    "as_factor",
    "build_design",
    "close_hierarchy",
    "contrast_names",
    "parse",
    "quote",
    "response_of",
    "term_name",
    "warn_of_collapsed_slopes",
]
