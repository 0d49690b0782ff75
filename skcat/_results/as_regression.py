"""The call of `MarginalRegression` that asks a model's question without strata."""

from collections.abc import Collection

from skcat._formula import quote
from skcat._inference.statement import Statement
from skcat._table import TableData


def regression_remedy(data: TableData, statement: Statement) -> str | None:
    """A sentence with the call, or None unless the model is of single answers on one scale."""
    margins = [axes for spec in statement.measures for axes in spec.margins]
    if not data.design.is_simple or not margins or any(len(axes) > 1 for axes in margins):
        return None
    answers = list(dict.fromkeys(axis for (axis,) in margins))
    if len({data.labels[axis] for axis in answers}) > 1:
        return None
    names = [data.names[axis] for axis in answers]
    predictors = [data.names[axis] for axis in statement.hypothesis.strata.axes]
    rows = "X"
    if (long := data.occasions) is not None:
        if not set(names) <= set(long.times):
            return None
        response, terms = long.response, [*predictors, long.name]
        roles = {"subject": long.subject, "time": long.name}
        whose = "the long data X"
    elif len(names) == 1:
        response, terms, roles, whose = names[0], predictors, {}, "the records X"
    else:
        response, subject, time = (_unused(name, data.names) for name in ("y", "id", "item"))
        terms, roles, whose = [*predictors, time], {"subject": subject}, "the records X"
        rows = (
            f"X.assign({subject}=range(len(X))).melt({[subject, *predictors]!r}, {names!r}, "
            f"{time!r}, {response!r})"
        )
    measure = statement.measures[0].measure
    if len(data.labels[answers[0]]) > 2 and measure.name != "probabilities":
        roles["measure"] = measure.name if measure.is_logit else "cumulative_logits"
    formula = f"{quote(str(response))} ~ {' + '.join(quote(str(term)) for term in terms)}"
    options = "".join(f", {name}={value!r}" for name, value in roles.items())
    return (
        f"A regression needs no strata: for {whose}, use MarginalRegression({formula!r}{options})"
        f".fit({rows}), with any counts as sample_weight."
    )


def _unused(name: str, taken: Collection) -> str:
    return _unused(f"{name}_", taken) if name in taken else name
