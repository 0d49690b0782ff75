"""Score and profile intervals. At n = 20 to 50 the coverage is summed over the possible tables.

No warning excuses these figures. A limit that is NaN, and a table too rare to be listed, count as
misses.
"""

import itertools
from functools import partial

import numpy as np
from scipy import special

from skcat import LoglinearModel, MarginalModel, SupplementedMarginsModel, Table, stats
from skcat.measures import Linear
from tests.benchmarks.calibration import Row, intervals, ratio
from tests.benchmarks.calibration.rows import surveys
from tests.benchmarks.calibration.tables import LIMIT_SIZE, Scheme

GROUP = "score and profile intervals"
# Tables that no population gives this probability are not listed.
RAREST = 1e-5
# The samples from each population whose tables are too many to list.
N_DRAWS = 500
RISKS = (0.02, 0.05, 0.1, 0.2, 0.3, 0.5)


def compositions(n, n_cells):
    bars = np.array(list(itertools.combinations(range(n + n_cells - 1), n_cells - 1)))
    return np.diff(bars, prepend=-1, append=n + n_cells - 1) - 1


def multinomial(tables, shares):
    counts = tables.reshape(len(tables), -1)
    logs = special.xlogy(counts, np.ravel(shares)) - special.gammaln(counts + 1)
    return np.exp(logs.sum(axis=1) + special.gammaln(counts.sum(axis=1) + 1))


def one_sample(populations, n):
    """Every table of n individuals, and its probability in each population."""
    shape = np.shape(populations[0])
    tables = compositions(n, np.prod(shape)).reshape(-1, *shape)
    return tables, np.array([multinomial(tables, shares) for shares in populations])


def two_arms(populations, n):
    arms = compositions(n // 2, 2)
    tables = np.array(list(itertools.product(arms, arms)))
    weights = [multinomial(tables[:, 0], a) * multinomial(tables[:, 1], b) for a, b in populations]
    return tables, np.array(weights)


def drawn(populations, n):
    rng = np.random.default_rng(n)
    tables = np.vstack([rng.multinomial(n, np.ravel(shares), N_DRAWS) for shares in populations])
    tables, places = np.unique(tables, axis=0, return_inverse=True)
    by_population = places.reshape(len(populations), N_DRAWS)
    weights = np.array([np.bincount(own, minlength=len(tables)) for own in by_population]) / N_DRAWS
    return tables.reshape(-1, *np.shape(populations[0])), weights


def first_values(tables, measure, **options):
    """The measure's first component in each table."""
    frame = stats.estimate(Table(tables), measure, strata="x0", **options)
    return frame.iloc[:: len(frame) // len(tables)]


def coverage(measure, sampling, populations, sizes):
    truth = first_values(1e6 * np.array(populations), measure)[["estimate"]].to_numpy()
    rates = []
    for n in sizes:
        tables, weights = sampling(populations, n)
        is_listed = weights.max(axis=0) > RAREST
        frame = first_values(tables[is_listed], measure, interval="score")
        covers = (frame["lower"].to_numpy() <= truth) & (truth <= frame["upper"].to_numpy())
        rates += (weights[:, is_listed] * covers).sum(axis=1).tolist()
    return [
        *ratio("the least coverage", min(rates), 1, limits=(0.90, 1)),
        *ratio("the mean coverage", np.mean(rates), 1, limits=(0.94, 0.98)),
    ]


def small_counts(measure, *arguments):
    exact = partial(coverage, measure, *arguments)
    name = f"{measure}, {arguments[0].__name__}"
    return Row(GROUP, name, None, None, small=None, large=None, exact=exact)


def raters(share, kappa):
    shares = np.array([share, 1 - share])
    return kappa * np.diag(shares) + (1 - kappa) * np.outer(shares, shares)


def uniform_association(strength):
    shares = np.exp(-strength * np.subtract.outer(range(3), range(3)) ** 2)
    return shares / shares.sum()


ARMS = [[[a, 1 - a], [b, 1 - b]] for a, b in itertools.combinations_with_replacement(RISKS, 2)]
RATERS = [raters(share, kappa) for share in (0.2, 0.5) for kappa in (0.2, 0.6, 0.8, 0.95)]
RANKS = [uniform_association(strength) for strength in (0.0, 0.5, 1.0, 2.0)]

ROWS = [
    small_counts("probabilities", one_sample, [[p, 1 - p] for p in RISKS], (20, 30, 40, 50)),
    small_counts("difference_of_proportions", two_arms, ARMS, (20, 50)),
    small_counts("ratio_of_proportions", two_arms, ARMS, (20, 50)),
    small_counts("kappa", one_sample, RATERS, (20,)),
    small_counts("kappa", drawn, RATERS, (50,)),
    small_counts("gamma", drawn, RANKS, (20, 50)),
]


# Under models, and crossed with strata, gaps, zeros and surveys


def both_kinds(find, truth):
    """The figures of `find(interval=...)`. Their limits are not symmetric in small samples."""
    return [
        figure._replace(label=f"{kind} {figure.label}", discrete=True)
        for kind in ("score", "profile")
        for figure in intervals(find(interval=kind), truth)
    ]


def like_wald(find):
    """In a huge sample, the three kinds of interval are one."""
    widths = {
        kind: np.diff(find(interval=kind)[["lower", "upper"]]).ravel()
        for kind in ("wald", "score", "profile")
    }
    return [
        figure
        for kind in ("score", "profile")
        for place, (width, wald) in enumerate(zip(widths[kind], widths["wald"], strict=True))
        for figure in ratio(f"{kind} width {place} over Wald's", width, wald, 0.002)
    ]


def without_a_model(measure):
    table = Scheme(uniform_association(0.5), ("a", "b")).expected(LIMIT_SIZE)
    exact = partial(like_wald, partial(stats.estimate, table, measure))
    return Row(GROUP, f"{measure}, huge sample", None, None, small=None, large=None, exact=exact)


def under_model(name, scheme, model, report, small):
    def find(table):
        return partial(report, model.fit(table).results_)

    def figures(sample):
        truth = find(scheme.expected(1e6))(interval="wald")["estimate"].tail(1)
        return both_kinds(find(sample[0]), truth)

    def exact():
        return like_wald(find(next(scheme.nudges())[0]))

    return Row(GROUP, name, scheme.draw, figures, small=small, large=None, exact=exact, cost=20)


def centres(*risks):
    population = np.array([[[p, 1 - p] for p in arms] for arms in risks])
    return Scheme(population, ("centre", "arm", "y"), strata=("centre", "arm"))


def common_effect(link):
    strata = ["centre", "arm"]
    return MarginalModel(measure=Linear([[1, 0]]), link=link, strata=strata, formula="centre + arm")


def parameters(results, interval):
    return results.summary_frame(interval=interval)


def kappa(results, interval):
    return results.estimate("kappa", interval=interval)


def survey(gaps):
    def find(sample):
        return partial(kappa_of_pair, SupplementedMarginsModel().fit(sample).results_)

    def kappa_of_pair(results, interval):
        return results.estimate("kappa", [("a", "b")], interval=interval)

    def figures(sample):
        truth = stats.estimate(Scheme(surveys.PAIR, ("a", "b")).expected(1e6), "kappa")["estimate"]
        return both_kinds(find(sample), truth)

    draw = partial(surveys.draw, gaps=gaps, zeros=False, jackknife=False)
    return Row(GROUP, "survey" + " with gaps" * gaps, draw, figures, small=16, large=None, cost=10)


AGREEING = raters(0.3, 0.7)
DROPOUT = {("b",): np.array([[0.4], [0.1]])}
NO_CORNER = uniform_association(0.7) * [[1, 1, 0], [1, 1, 1], [1, 1, 1]]

ROWS += [
    *map(without_a_model, ["probabilities", "kappa", "gamma"]),
    under_model(
        "a common risk ratio",
        centres((0.05, 0.1), (0.2, 0.4)),
        common_effect("log"),
        parameters,
        80,
    ),
    under_model(
        "a common risk difference",
        centres((0.02, 0.12), (0.2, 0.3)),
        common_effect("identity"),
        parameters,
        80,
    ),
    under_model(
        "kappa with gaps",
        Scheme(AGREEING, ("a", "b"), gaps=DROPOUT),
        SupplementedMarginsModel(),
        kappa,
        40,
    ),
    under_model(
        "kappa with gaps, within a model",
        Scheme(AGREEING, ("a", "b"), gaps=DROPOUT),
        SupplementedMarginsModel(MarginalModel(formula="level")),
        kappa,
        40,
    ),
    under_model(
        "kappa of Poisson counts with a structural zero",
        Scheme(NO_CORNER, ("a", "b"), poisson=True),
        LoglinearModel("a + b + linear(a):linear(b)", sampling="poisson"),
        kappa,
        40,
    ),
    survey(gaps=False),
    survey(gaps=True),
]
