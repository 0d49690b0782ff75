# The R side of equivalents.py. Each line of output is a row's name and then its figures.
folder <- commandArgs(trailingOnly = TRUE)[1]
read <- function(name) read.csv(file.path(folder, paste0(name, ".csv")))
cells <- function(name) {
  rows <- read(name)
  for (v in setdiff(names(rows), "count")) rows[[v]] <- factor(rows[[v]], unique(rows[[v]]))
  rows
}
records <- function(rows) rows[rep(seq_len(nrow(rows)), rows$count), names(rows) != "count"]
last_fastest <- function(array) c(aperm(array))
with_errors <- function(fit) c(coef(fit), sqrt(diag(vcov(fit))))
row <- function(name, package, figures) {
  if (!suppressMessages(require(package, character.only = TRUE, quietly = TRUE))) return(invisible())
  set.seed(1)
  capture.output(values <- suppressMessages(figures))
  cat(name, sprintf("%.12g", as.numeric(values)), "\n")
}

verdicts <- cells("verdicts")
jurors <- xtabs(count ~ ., verdicts)
pair <- margin.table(jurors, 1:2)
vision <- cells("vision")
eyes <- xtabs(count ~ ., vision)
mobility <- cells("mobility")
health <- cells("mental_health")
politics <- cells("politics")
ohio <- read("ohio")
koch <- read("koch")
slides <- records(read("carcinoma"))
chain <- count ~ moral * verdict + verdict * fault

row("xtabs", "stats", last_fastest(jurors))
row("margin.table", "stats", last_fastest(pair))
row("loglin", "stats", unlist(loglin(jurors, list(1:2, 2:3))[c("lrt", "pearson", "df")]))
row("loglm", "MASS", unlist(loglm(chain, verdicts)[c("lrt", "pearson", "df")]))
row("glm.poisson", "stats", {
  fit <- glm(count ~ origin + destination, poisson, cells("occupational_status"))
  c(with_errors(fit), AIC(fit))
})
row("glm.binomial", "stats", with_errors(glm(verdict ~ moral + fault, binomial, verdicts, count)))
row("polr", "MASS", coef(polr(health ~ ses, health, count, control = list(reltol = 1e-14))))
row("anova", "stats", {
  test <- anova(glm(count ~ ., poisson, verdicts), glm(chain, poisson, verdicts))
  c(test$Deviance[2], test$Df[2])
})
row("step", "stats", step(glm(count ~ ., poisson, verdicts), ~ .^3)$anova$`Resid. Dev`)
row("chisq.test", "stats", chisq.test(pair, correct = FALSE)$statistic)
row("stdres", "stats", last_fastest(chisq.test(pair)$stdres))
row("fisher.test", "stats", fisher.test(pair)$p.value)
row("mcnemar.test", "stats", c(
  mcnemar.test(xtabs(count ~ a + c, cells("drugs")), correct = FALSE)$statistic,
  mcnemar.test(eyes)$statistic
))
row("mantelhaen.test", "stats", mantelhaen.test(jurors, correct = FALSE)$statistic)
row("pava", "Iso", {
  infants <- xtabs(count ~ ., cells("malformation"))
  pava(infants[, 2] / rowSums(infants), rowSums(infants))
})
row("Kappa", "vcd", unlist(c(Kappa(eyes), Kappa(eyes, "Fleiss-Cohen"))[c(1, 2, 5)]))
row("alpha", "psych", psych::alpha(slides)$total$raw_alpha)
row("pool", "mice", {
  fits <- lapply(1:3, function(k) lm(y ~ day, koch[-(k * 10 + 0:9), ]))
  unlist(pool(fits)$pooled[c("estimate", "t", "df", "fmi")])
})

equal_margins <- function(names, margins, sizes) {
  list(
    ConstraintMatrix(c("which", "level"), list("which", "level"), c(2, sizes[1])), "log",
    MarginalMatrix(names, margins, sizes)
  )
}
both_eyes <- function() equal_margins(c("r", "l"), list("r", "l"), c(4, 4))
equal_gamma <- function() {
  turnover <- MarginalMatrix(letters[1:4], list(c("a", "b"), c("c", "d")), rep(3, 4))
  gamma <- SpecifyCoefficient("GoodmanKruskalGamma", arg = list(3, 3), rep = 2)
  list(matrix(c(1, -1), 1), gamma, turnover)
}
fitted_by_cmm <- function(rows, model, ...) {
  MarginalModelFit(rows$count, model, ShowSummary = FALSE, ShowProgress = FALSE, ...)
}
row("MarginalModelFit", "cmm", fitted_by_cmm(vision, both_eyes())$FittedFrequencies)
row("SpecifyCoefficient", "cmm", fitted_by_cmm(politics, equal_gamma())$LogLikelihoodRatio)
row("JoinModels", "cmm", {
  votes <- equal_margins(letters[1:4], list("a", "b"), rep(3, 4))
  ministers <- equal_margins(letters[1:4], list("c", "d"), rep(3, 4))
  fitted_by_cmm(politics, JoinModels(votes, ministers))$LogLikelihoodRatio
})
row("SampleStatistics", "cmm", {
  found <- SampleStatistics(vision$count, SpecifyCoefficient("CohenKappa", arg = 4))
  c(found$ObservedCoefficients, found$CoefficientStandardErrors)
})
row("ModelStatistics", "cmm", {
  fitted <- fitted_by_cmm(vision, both_eyes())$FittedFrequencies
  found <- ModelStatistics(vision$count, fitted, both_eyes(), SpecifyCoefficient("CohenKappa", arg = 4))
  c(found$FittedCoefficients, found$CoefficientStandardErrors, found$CoefficientAdjustedResiduals)
})
row("GSK", "cmm", fitted_by_cmm(politics, equal_gamma(), Method = "GSK")$WaldStatistic)
row("DesignMatrix", "cmm", {
  design <- DesignMatrix(c("which", "level"), list("which", "level"), c(2, 4))
  model <- list(t(MASS::Null(design)), "log", both_eyes()[[3]])
  fitted_by_cmm(vision, model)$LogLikelihoodRatio
})

by_gnm <- function(formula, rows) {
  fit <- gnm(formula, family = poisson, data = rows, verbose = FALSE)
  c(deviance(fit), df.residual(fit))
}
row("Diag", "gnm", by_gnm(count ~ father + son + Diag(father, son), mobility))
row("Symm", "gnm", by_gnm(count ~ father + son + Symm(father, son), mobility))
row("Topo", "gnm", {
  moves <<- sign(outer(1:5, 1:5, "-"))
  by_gnm(count ~ father + son + Topo(father, son, spec = moves), mobility)
})
row("Crossings", "vcdExtra", by_gnm(count ~ father + son + Crossings(father, son), mobility))
row("Mult", "gnm", by_gnm(count ~ ses + health + Mult(ses, health), health))
row("MultHomog", "gnm", by_gnm(count ~ father + son + MultHomog(father, son), mobility))
row("unidiff", "gnm", by_gnm(
  count ~ education * origin + education * destination + Mult(Exp(education), origin:destination),
  cells("yaish")
))

with_gaps <- function(name) {
  rows <- read(name)
  codes <- sapply(rows[names(rows) != "count"], function(x) match(x, setdiff(x, "")))
  prelim.cat(codes, rows$count)
}
row("em.cat", "cat", last_fastest(em.cat(with_gaps("six_cities"), eps = 1e-10)))
row("ecm.cat", "cat", last_fastest(ecm.cat(with_gaps("infants"), c(1, 2, 0, 1, 3), eps = 1e-10)))

row("poLCA", "poLCA", {
  answers <- as.data.frame(lapply(records(read("values")), as.integer))
  fit <- poLCA(cbind(A, B, C, D) ~ 1, answers, nclass = 2, tol = 1e-12, maxiter = 10000)
  c(fit$llik, fit$bic, sort(fit$P))
})

last <- subset(read("respiratory"), visit == 4)
row("glm.cloglog", "MASS", {
  fit <- glm(outcome ~ treat + age, binomial("cloglog"), last, offset = baseline, epsilon = 1e-14)
  with_errors(fit)
})
row("polr.rows", "MASS", {
  fit <- polr(factor(y) ~ trt + day, koch, method = "probit", control = list(reltol = 1e-14))
  c(fit$zeta, -coef(fit))
})
row("multinom", "nnet", c(coef(multinom(y ~ trt + day, koch, reltol = 1e-14))))
row("nominal_test", "ordinal", nominal_test(clm(factor(y) ~ trt + day, data = koch))$LRT[-1])
row("brglmFit", "brglm2", with_errors(
  glm(outcome ~ treat + age, binomial, last, method = "brglmFit", epsilon = 1e-10)
))
row("geeglm", "geepack", with_errors(geeglm(
  resp ~ age + smoke, binomial, ohio, id = id, waves = age + 3, corstr = "exchangeable"
)))
ordinal <- function(...) ordLORgee(y ~ trt + day, koch, id, day, ...)
nominal <- function(...) nomLORgee(y ~ trt + day, koch, id, day, ...)
row("ordLORgee.uniform", "multgee", with_errors(ordinal(LORstr = "uniform")))
row("ordLORgee.category.exch", "multgee", with_errors(ordinal(LORstr = "category.exch")))
row("ordLORgee.acl", "multgee", with_errors(ordinal(LORstr = "uniform", link = "acl")))
row("nomLORgee.time.exch", "multgee", with_errors(nominal(LORstr = "time.exch")))

nhanes <- read("nhanes")
design <- function() svydesign(~psu, strata = ~stratum, weights = ~weight, nest = TRUE, data = nhanes)
measured <- function() subset(design(), !is.na(high_chol))
row("svymean", "survey", with_errors(svymean(~high_chol, measured())))
row("svychisq", "survey", svychisq(~ race + high_chol, measured())$p.value)
row("svyglm", "survey", with_errors(
  svyglm(high_chol ~ factor(race) + factor(age), measured(), family = quasibinomial, epsilon = 1e-12)
))
row("svyloglin", "survey", with_errors(svyloglin(~ race + sex, design())))
row("svykappa", "survey", {
  schools <- svydesign(~psu, weights = ~weight, fpc = ~fpc, data = read("schools"))
  with_errors(svykappa(~ comparable + school_wide, schools))
})
