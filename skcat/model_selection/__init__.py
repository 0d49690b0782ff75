"""Choose between models by information criteria, tests or held-out likelihood."""

from skcat.model_selection._compare import compare
from skcat.model_selection._parameters import compare_params
from skcat.model_selection._search import TableSearchCV
from skcat.model_selection._stepwise import StepwiseLoglinear
from skcat.model_selection._validation import cross_val_table, margin_scorer

__all__ = [
    "StepwiseLoglinear",
    "TableSearchCV",
    "compare",
    "compare_params",
    "cross_val_table",
    "margin_scorer",
]
