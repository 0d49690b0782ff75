"""Chi-bar-square tests in populations where every inequality holds as an equation."""

from functools import partial

import numpy as np
from scipy import optimize, special, stats
from sklearn.base import clone

from skcat import (
    LoglinearModel,
    OrderRestrictedModel,
    SimultaneousModel,
    SupplementedMarginsModel,
    SymmetryFamily,
)
from tests.benchmarks.calibration import Row, pvalue, ratio
from tests.benchmarks.calibration.tables import LIMIT_SIZE, Scheme

SHARES = np.array([0.25, 0.45, 0.3])
# Answers that repeat the last one or are drawn afresh, so every wave and every pair is alike.
STEP = 0.4 * np.eye(3) + 0.6 * SHARES
PAIR = SHARES[:, None] * STEP
PANEL = PAIR[:, :, None] * STEP
GROUPS = np.outer([0.4, 0.15, 0.3, 0.15], SHARES)
GRID = np.multiply.outer([[0.4, 0.1], [0.2, 0.3]], SHARES)
LAYERS = np.array([0.6 * PAIR, 0.4 * np.outer(SHARES[::-1], SHARES[::-1])])
INDEPENDENT = np.outer([0.4, 0.35, 0.25], SHARES)
NO_CORNER = INDEPENDENT * (np.arange(9).reshape(3, 3) != 2)
# The last answer is missing by the one before it.
LEAVING = np.array([0.1, 0.25, 0.4])[:, None]

MEANS = OrderRestrictedModel()
LOGITS = partial(OrderRestrictedModel, measure="cumulative_logits")
POSITIVE = partial(OrderRestrictedModel, measure="local_log_odds_ratios", order="positive")
BY_GROUP = {"across": "s", "strata": "s"}
# The mean rises with each of two strata, which is four inequalities of rank three.
BOTH_WAYS = [[-1, 1, 0, 0], [0, 0, -1, 1], [-1, 0, 1, 0], [0, -1, 0, 1]]
CHAIN = LoglinearModel("a*b + b*c")


def figures(model, wider, sample):
    results = model.fit(sample[0]).results_
    # Each statistic is zero with a positive chance, so only the rate of rejections is judged.
    found = pvalue("order_test", results.order_test.pvalue, discrete=True)
    for name in "likelihood_ratio", "pearson":
        found += pvalue(name, results.gof["pvalue"][name], kind="fit", discrete=True)
    if wider is not None:
        test = wider.fit(sample[0]).results_.compare_lr_test(results)
        found += pvalue("compare_lr_test", test.pvalue, discrete=True)
    return [figure._replace(source=results) for figure in found]


def without_the_order(model):
    """The same model with bounds too low to bind, whose parameters are the free contrasts."""
    model = clone(model)
    for part in [model, *model.get_params().values()]:
        if isinstance(part, OrderRestrictedModel):
            part.set_params(offset=-1.0)
    return model


class Cone:
    """The limit of the two tests: u is standard normal, and the order says that `root` @ u ≥ 0.

    Their tails are integrals over the directions of u, which use no chi-bar-square weights.
    """

    def __init__(self, root):
        self.root = root
        self._points = stats.qmc.Sobol(root.shape[1] + 1, seed=0).random(2**12)
        normals = special.ndtri(self._points[:, 1:])
        self._inside, self._outside = np.transpose([self.squares(u) for u in normals])

    def squares(self, u):
        """The squared length of the projection of u on the cone, and of what is left of u."""
        inside = optimize.nnls(self.root.T, -u)[1] ** 2
        return inside, max(u @ u - inside, 0.0)

    def tail_of_equality(self, statistic):
        return self._tail(statistic, self._inside, self._outside, 0)

    def tail_of_fit(self, statistic, df):
        """`df` are those of the model's equations."""
        others = special.chdtri(df, self._points[:, 0]) if df else 0.0
        return self._tail(statistic, self._outside + others, self._inside, df)

    def _tail(self, statistic, counted, rest, df):
        """Along a direction, a statistic is a fixed share of the chi-square length."""
        if statistic < 1e-6:
            return 1.0
        shares = np.maximum(counted / (counted + rest), 1e-12)
        return special.chdtrc(self.root.shape[1] + df, statistic / shares).mean()


def in_the_limit(scheme, model, wider):
    """The p-values of a few huge samples, against the cone that the nudges measure."""
    free = without_the_order(model)
    expected = free.fit(scheme.expected(LIMIT_SIZE)).results_
    names = expected.params[expected.active.index].dropna().index
    deviations = [free.fit(table).results_.params[names] for table, _ in scheme.nudges()]
    axes, lengths, _ = np.linalg.svd(np.transpose(deviations), full_matrices=False)
    cone = Cone((axes * lengths)[:, : np.count_nonzero(lengths > 0.01 * lengths[0])])
    rng = np.random.default_rng(0)
    for number in range(4):
        table, _ = scheme.draw(rng, LIMIT_SIZE)
        results, rest = model.fit(table).results_, free.fit(table).results_
        inside, outside = cone.squares(np.linalg.lstsq(cone.root, rest.params[names])[0])
        tails = {
            "order_test": (results.order_test.pvalue, cone.tail_of_equality(inside)),
            "G²": (
                results.deviance_pvalue,
                cone.tail_of_fit(outside + rest.deviance, rest.df_resid),
            ),
        }
        if wider is not None:
            test = wider.fit(table).results_.compare_lr_test(results)
            tails["compare_lr_test"] = test.pvalue, cone.tail_of_fit(outside, 0)
        for name, (found, due) in tails.items():
            yield from ratio(f"the p-value of {name} over its due, in sample {number},", found, due)


def bootstrap(model, sample):
    test = model.fit(sample[0]).results_.bootstrap(19, random_state=0)
    # With 19 resamples the least p-value is 0.05, which must count as a rejection.
    return pvalue("bootstrap", test.pvalue - 1e-9, kind="bootstrap", discrete=True)


def row(name, scheme, model, wider=None, **options):
    exact = partial(in_the_limit, scheme, model, wider)
    return Row("orders", name, scheme.draw, partial(figures, model, wider), exact=exact, **options)


GROUPED = Scheme(GROUPS, ("s", "a"), ("s",))
ROWS = [
    row("means over waves", Scheme(PANEL, ("a", "b", "c")), MEANS),
    row("means across groups", GROUPED, OrderRestrictedModel(**BY_GROUP), small=160),
    row(
        "logits within strata, Poisson",
        Scheme(LAYERS, ("s", "a", "b"), ("s",), poisson=True),
        LOGITS(strata="s", sampling="poisson"),
    ),
    row(
        "gammas",
        Scheme(PANEL, ("a", "b", "c")),
        OrderRestrictedModel([("a", "b"), ("b", "c")], measure="gamma"),
    ),
    row("odds ratios", Scheme(INDEPENDENT, ("a", "b")), POSITIVE()),
    row("odds ratios, structural zero", Scheme(NO_CORNER, ("a", "b")), POSITIVE()),
    row(
        "dependent contrasts",
        Scheme(GRID, ("s", "t", "a"), ("s", "t")),
        OrderRestrictedModel(contrasts=BOTH_WAYS, strata=["s", "t"]),
        cost=5,
    ),
    row(
        "logits, dropout",
        Scheme(PANEL, ("a", "b", "c"), gaps={("c",): LEAVING}),
        SupplementedMarginsModel(LOGITS()),
        cost=2,
    ),
    row(
        "means, strata and dropout",
        Scheme(LAYERS, ("s", "a", "b"), ("s",), gaps={("b",): LEAVING}),
        SupplementedMarginsModel(OrderRestrictedModel(strata="s")),
    ),
    row(
        "with quasi-symmetry",
        Scheme(PAIR, ("a", "b")),
        SimultaneousModel([SymmetryFamily("quasi_symmetry"), LOGITS()]),
        SymmetryFamily("quasi_symmetry"),
    ),
    row(
        "with a chain, dropout",
        Scheme(PANEL, ("a", "b", "c"), gaps={("c",): LEAVING}),
        SupplementedMarginsModel(SimultaneousModel([CHAIN, MEANS])),
        SupplementedMarginsModel(CHAIN),
        small=800,
        cost=2,
    ),
    Row(
        "orders",
        "bootstrap across groups",
        GROUPED.draw,
        partial(bootstrap, OrderRestrictedModel(**BY_GROUP)),
        small=40,
        large=None,
        cost=4,
    ),
]
