"""Hold each row of docs/equivalents.md against its peer: python -m tests.benchmarks.equivalents

Both sides analyse the same bundled file. A row whose R package is not installed is skipped.
"""

import subprocess
import sys
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import statsmodels.api as sm
import statsmodels.formula.api as smf
from statsmodels.miscmodels.ordinal_model import OrderedModel
from statsmodels.stats import contingency_tables as tables
from statsmodels.stats.inter_rater import aggregate_raters, cohens_kappa, fleiss_kappa

import skcat
from skcat import LoglinearModel, MarginalHomogeneity, Table, datasets, stats
from skcat.measures import Kappa, Logits
from skcat.model_selection import StepwiseLoglinear

# The peers' own stopping rules allow about this much.
TOLERANCE = 1e-4
# Programs estimate a working association in different ways. This is in standard errors.
GEE_TOLERANCE = 0.1

jurors, eyes, mobility = datasets.load_verdicts(), datasets.load_vision(), datasets.load_mobility()
health, politics = datasets.load_mental_health(), datasets.load_politics()
ohio, koch, nhanes = datasets.load_ohio(), datasets.load_koch(), datasets.load_nhanes()
slides = pd.read_csv(datasets.csv_path("carcinoma"))
slides = Table.from_records(slides, weights="count")
pair = jurors.margin("moral", "verdict")


def fit(model, table):
    return model.fit(table).results_


def with_errors(results):
    return [*results.params, *results.bse]


def estimate(table, measure, margins=None):
    return stats.estimate(table, measure, margins).iloc[0][["estimate", "se"]].tolist()


def logit(table, response, formula, measure="logits"):
    strata = [name for name in table.names if name != response]
    model = skcat.GeneralizedLoglinear([response], measure=measure, formula=formula, strata=strata)
    return fit(model, table)


def gee(formula, rows, time, **options):
    return fit(skcat.MarginalRegression(formula, subject="id", time=time, **options), rows)


def in_errors(results, sign=1):
    """Figures whose differences are judged in standard errors."""
    return [*(sign * results.params), *results.bse], np.tile(results.bse, 2)


def deviance(model, table):
    results = fit(model, table)
    return results.deviance, results.df_resid


def base_r():
    chain = fit(LoglinearModel("moral*verdict + verdict*fault"), jurors)
    independence = fit(LoglinearModel(), pair)
    poisson = fit(LoglinearModel(sampling="poisson"), datasets.load_occupational_status())
    test = chain.compare_lr_test(fit(LoglinearModel(), jurors))
    order = skcat.OrderRestrictedModel(across="drinks", strata="drinks")
    lines = [smf.ols("y ~ day", koch.drop(range(k - 1, k + 9))).fit() for k in (10, 20, 30)]
    pooled = stats.pool(lines).assign(se=lambda frame: frame["se"] ** 2)
    return {
        "xtabs": jurors.to_numpy(),
        "margin.table": pair.to_numpy(),
        "loglin": [chain.deviance, chain.pearson_chi2, chain.df_resid],
        "loglm": [chain.deviance, chain.pearson_chi2, chain.df_resid],
        "glm.poisson": [*with_errors(poisson), poisson.aic],
        "glm.binomial": with_errors(logit(jurors, "verdict", "moral + fault")),
        "polr": -logit(health, "health", "level + ses", "cumulative_logits").params.tail(5),
        "anova": [test.statistic, test.df],
        "step": StepwiseLoglinear(criterion="aic").fit(jurors).path_["deviance"],
        "chisq.test": independence.pearson_chi2,
        "stdres": independence.resid_adjusted,
        "fisher.test": independence.exact_test().pvalue,
        "mcnemar.test": [
            stats.mcnemar(datasets.load_drugs().margin("a", "c")).statistic,
            stats.bowker(eyes).statistic,
        ],
        "mantelhaen.test": stats.mantel_haenszel(jurors, strata="fault").statistic,
        "pava": fit(order, datasets.load_malformation()).probabilities[:, "present"],
        "Kappa": [
            estimate(eyes, Kappa(weights=weights)) for weights in (None, "linear", "quadratic")
        ],
        "alpha": estimate(slides, "cronbach_alpha")[0],
        "pool": pooled[["estimate", "se", "df", "missing_information"]].T,
    }


def cmm():
    equal = fit(MarginalHomogeneity(), eyes)
    turnover = [("vote_feb", "vote_mar"), ("pm_feb", "pm_mar")]
    both = skcat.SimultaneousModel([MarginalHomogeneity(list(each)) for each in turnover])
    by_wls = fit(MarginalHomogeneity(turnover, measure="gamma", method="wls"), politics)
    additive = skcat.MarginalModel(measure="log_probabilities", formula="level + margin")
    gamma = fit(MarginalHomogeneity(turnover, measure="gamma"), politics)
    return {
        "MarginalModelFit": equal.fittedvalues,
        "SpecifyCoefficient": gamma.deviance,
        "JoinModels": fit(both, politics).deviance,
        "SampleStatistics": estimate(eyes, "kappa"),
        "ModelStatistics": equal.measure("kappa")[["fitted", "se", "resid_adjusted"]],
        "GSK": by_wls.gof.loc["wald", "statistic"],
        "DesignMatrix": fit(additive, eyes).deviance,
    }


def gnm():
    moves = {"moves": np.sign(np.subtract.outer(range(5), range(5)))}

    def square(term, model=LoglinearModel, **options):
        return deviance(model(f"father + son + {term}", **options), mobility)

    layers = skcat.LogMultiplicativeModel("unidiff(origin, destination, education)")
    return {
        "Diag": square("diag(father, son)"),
        "Symm": square("symm(father, son)"),
        "Topo": square("topo(father, son, moves)", levels=moves),
        "Crossings": square("crossings(father, son)"),
        "Mult": deviance(skcat.LogMultiplicativeModel("rc(ses, health)"), health),
        "MultHomog": square("homogeneous(father, son)", skcat.LogMultiplicativeModel),
        "unidiff": deviance(layers, datasets.load_yaish()),
    }


def cat():
    saturated = skcat.SupplementedMarginsModel()
    clinics = skcat.SupplementedMarginsModel(LoglinearModel("clinic*care + clinic*survival"))
    return {
        "em.cat": fit(saturated, datasets.load_six_cities()).probabilities,
        "ecm.cat": fit(clinics, datasets.load_infants()).probabilities,
    }


def polca():
    results = fit(skcat.LatentClassModel(random_state=0), datasets.load_values())
    return {"poLCA": [results.llf, results.bic, *sorted(results.class_sizes["estimate"])]}


def survey():
    def table(**options):
        return Table.from_survey(
            nhanes, weights="weight", stratum="stratum", cluster="psu", **options
        )

    measured = table(domain=nhanes["high_chol"].notna())
    schools = Table.from_survey(datasets.load_schools(), weights="weight", cluster="psu", fpc="fpc")
    test = fit(LoglinearModel(), measured.margin("race", "high_chol")).rao_scott()
    effects = fit(LoglinearModel(coding="effect"), table().margin("race", "sex"))
    by_age = logit(measured.margin("high_chol", "race", "age"), "high_chol", "race + age")
    return {
        "svymean": estimate(measured, "mean", ["high_chol"]),
        "svychisq": test.loc["pearson", "pvalue"],
        "svyglm": with_errors(by_age),
        "svyloglin": [*effects.params[1:], *effects.bse[1:]],
        "svykappa": estimate(schools, "kappa", [("comparable", "school_wide")]),
    }


def independent_rows():
    def regression(formula, rows, **options):
        model = skcat.MarginalRegression(formula, cov_type="model", **options)
        return fit(model, rows.drop(columns="id"))

    last = datasets.load_respiratory().query("visit == 4")
    binary = partial(regression, "outcome ~ treat + age", last)
    ordered = partial(regression, "y ~ trt + day", koch, measure="cumulative_logits")
    return {
        "glm.cloglog": with_errors(binary(link="cloglog", offset="baseline")),
        "polr.rows": ordered(link="probit").params,
        "multinom": regression("y ~ trt + day", koch).params,
        "nominal_test": ordered().proportional_odds_test()["statistic"].iloc[:2],
        "brglmFit": with_errors(binary(penalty="firth")),
    }


def gee_in_r():
    def trial(measure, sign=1, **options):
        return in_errors(gee("y ~ trt + day", koch, "day", measure=measure, **options), sign)

    nominal, scale = trial(Logits(reference=3))
    # multgee lists the parameters category by category, and skcat term by term.
    order = np.arange(12).reshape(2, 3, 2).transpose(0, 2, 1).ravel()
    return {
        "geeglm": in_errors(gee("resp ~ age + smoke", ohio, "age")),
        "ordLORgee.uniform": trial("cumulative_logits"),
        "ordLORgee.category.exch": trial("cumulative_logits", association="unstructured"),
        "ordLORgee.acl": trial("adjacent_logits", sign=-1),
        "nomLORgee.time.exch": (np.take(nominal, order), scale[order]),
    }


def against_r():
    script, folder = Path(__file__).with_suffix(".R"), datasets.csv_path("koch").parent
    output = subprocess.run(["Rscript", script, folder], stdout=subprocess.PIPE, check=True).stdout
    theirs = {name: values for name, *values in map(str.split, output.decode().splitlines())}
    exact = base_r() | cmm() | gnm() | cat() | polca() | survey() | independent_rows()
    for name, ours in exact.items():
        yield name, ours, theirs.get(name), None
    for name, (ours, scale) in gee_in_r().items():
        yield name, ours, theirs.get(name), scale


def against_statsmodels():
    square, records = tables.SquareTable(eyes.to_numpy()), health.to_records()
    poisson = smf.glm("count ~ father + son", mobility.to_frame(), family=sm.families.Poisson())
    codes = records.apply(lambda column: column.cat.codes)
    dummies = pd.get_dummies(codes["ses"], drop_first=True, dtype=float)
    nominal = sm.MNLogit(codes["health"], sm.add_constant(dummies)).fit(disp=False)
    ordered = OrderedModel(codes["health"], dummies, distr="logit").fit(method="newton", disp=False)
    two_by_two = jurors.margin("verdict", "fault", "moral")
    binary, answers = datasets.load_drugs().margin("a", "c"), slides.to_records().to_numpy(int)
    kappa = cohens_kappa(eyes.to_numpy())
    rows = {
        "GLM": (fit(LoglinearModel(sampling="poisson"), mobility).llf, poisson.fit().llf),
        "MNLogit": (logit(health, "health", "level * ses").llf, nominal.llf),
        "OrderedModel": (
            -logit(health, "health", "level + ses", "cumulative_logits").params.tail(5),
            ordered.params[:5],
        ),
        "test_nominal_association": (
            fit(LoglinearModel(), eyes).pearson_chi2,
            square.test_nominal_association().statistic,
        ),
        "test_ordinal_association": (
            stats.mantel_haenszel(eyes, kind="correlation").statistic,
            square.test_ordinal_association().zscore ** 2,
        ),
        "symmetry": (stats.bowker(eyes).statistic, square.symmetry().statistic),
        "homogeneity": (
            [stats.stuart_maxwell(eyes).statistic, stats.bhapkar(eyes).statistic],
            [square.homogeneity(kind).statistic for kind in ("stuart_maxwell", "bhapkar")],
        ),
        "test_null_odds": (
            stats.mantel_haenszel(two_by_two, strata="moral").statistic,
            tables.StratifiedTable(two_by_two.to_numpy()).test_null_odds().statistic,
        ),
        "mcnemar": (
            stats.mcnemar(binary, exact=True).pvalue,
            tables.mcnemar(binary.to_numpy()).pvalue,
        ),
        "cochrans_q": (
            stats.stuart_maxwell(slides, exchangeable=True).statistic,
            tables.cochrans_q(answers).statistic,
        ),
        "cohens_kappa": (estimate(eyes, "kappa"), [kappa.kappa, kappa.std_kappa]),
        "fleiss_kappa": (
            estimate(slides, "fleiss_kappa")[0],
            fleiss_kappa(aggregate_raters(answers)[0]),
        ),
    }
    yield from ((name, ours, theirs, None) for name, (ours, theirs) in rows.items())

    options = {"family": sm.families.Binomial(), "cov_struct": sm.cov_struct.Exchangeable()}
    binomial = smf.gee("resp ~ age + smoke", "id", ohio, **options).fit()
    ours, scale = in_errors(gee("resp ~ age + smoke", ohio, "age"))
    yield "GEE", ours, with_errors(binomial), scale
    within = sm.cov_struct.OrdinalIndependence()
    ordinal = smf.ordinal_gee("y ~ 0 + trt + day", "id", koch, cov_struct=within).fit()
    ours, scale = in_errors(
        gee("y ~ trt + day", koch, "day", measure="cumulative_logits", association="independence"),
        -1,
    )
    yield "OrdinalGEE", ours, with_errors(ordinal), scale


def main():
    n_wrong = 0
    for name, ours, theirs, scale in (*against_r(), *against_statsmodels()):
        if theirs is None:
            print(f"{name:<26} skipped")
            continue
        ours, theirs = (np.asarray(each, dtype=float).ravel() for each in (ours, theirs))
        tolerance = TOLERANCE if scale is None else GEE_TOLERANCE
        scale = np.maximum(np.abs(theirs), 1e-2) if scale is None else scale
        gap = np.max(np.abs(ours - theirs) / scale) if len(ours) == len(theirs) else np.inf
        n_wrong += not gap <= tolerance
        print(f"{name:<26} {'agrees' if gap <= tolerance else 'DIFFERS'}  {gap:.0e}")
    return n_wrong


if __name__ == "__main__":
    warnings.simplefilter("ignore", FutureWarning)
    sys.exit(1 if main() else 0)
