# Times one R peer on a file of cells, and prints a line for each result: a name, then numbers.
# A job prepares the peer's natural input off the clock. It returns `fit`, which is timed, and
# `report`, which is not.

arguments <- commandArgs(trailingOnly = TRUE)
package <- arguments[1]
cells <- read.csv(arguments[2])
limit <- as.numeric(arguments[3])
least_runs <- as.numeric(arguments[4])
least_seconds <- as.numeric(arguments[5])
most_seconds <- as.numeric(arguments[6])
suppressMessages(library(package, character.only = TRUE))

variables <- cells[names(cells) != "count"]
shape <- unname(sapply(variables, function(labels) length(unique(na.omit(labels)))))
all_pairs <- combn(length(shape), 2, simplify = FALSE)

two_way_terms <- function() {
  counts <- aperm(array(cells$count, rev(shape)))
  list(
    fit = function() loglin(counts, all_pairs, iter = 1000, print = FALSE),
    report = function(fit) list(deviance = fit$lrt, df_resid = fit$df)
  )
}

quasi_symmetry <- function() {
  cells$pair <- factor(paste(pmin(cells$v0, cells$v1), pmax(cells$v0, cells$v1)))
  cells$v1 <- factor(cells$v1)
  list(
    fit = function() {
      fit <- gnm(count ~ v1, eliminate = pair, family = poisson, data = cells, verbose = FALSE)
      list(deviance = deviance(fit), params = coef(fit), bse = sqrt(diag(vcov(fit))))
    },
    report = identity
  )
}

homogeneity <- function() {
  n_waves <- length(shape)
  margins <- MarginalMatrix(seq_len(n_waves), as.list(seq_len(n_waves)), shape)
  constraints <- ConstraintMatrix(c("wave", "level"), list("wave", "level"), c(n_waves, shape[1]))
  model <- list(constraints, "identity", margins)
  # cmm scales the stacked margins to sum to one.
  first_margin <- function(values) n_waves * values[seq_len(shape[1])]
  list(
    fit = function() {
      MarginalModelFit(cells$count, model, ShowSummary = FALSE, ShowProgress = FALSE)
    },
    report = function(fit) {
      list(
        deviance = fit$LogLikelihoodRatio,
        params = first_margin(fit$FittedCoefficients),
        bse = first_margin(fit$CoefficientStandardErrors)
      )
    }
  )
}

incomplete_two_way_terms <- function() {
  patterns <- prelim.cat(as.matrix(variables) + 1, cells$count)
  margins <- head(unlist(lapply(all_pairs, c, 0)), -1)
  list(
    fit = function() ecm.cat(patterns, margins, showits = FALSE),
    report = function(fit) list(llf = logpost.cat(patterns, fit), probabilities = aperm(fit))
  )
}

survey_two_way_terms <- function() {
  items <- grep("^v", names(cells), value = TRUE)
  cells[items] <- lapply(cells[items], factor)
  design <- svydesign(~psu, strata = ~stratum, weights = ~weight, data = cells)
  list(
    fit = function() vcov(update(svyloglin(reformulate(items), design), ~ .^2)),
    report = function(fit) list(bse = sqrt(diag(fit)))
  )
}

survey_logit <- function() {
  formula <- reformulate(grep("^x", names(cells), value = TRUE), "y")
  list(
    fit = function() {
      design <- svydesign(~psu, strata = ~stratum, weights = ~weight, data = cells)
      svyglm(formula, design, family = quasibinomial)
    },
    report = function(fit) list(params = coef(fit), bse = SE(fit))
  )
}

# Each of the five raked variables has equally many people in each category.
survey_raking <- function() {
  raked <- paste0("v", 1:5)
  cells[raked] <- lapply(cells[raked], factor)
  design <- svydesign(~psu, strata = ~stratum, weights = ~weight, data = cells)
  totals <- c(1e8, rep(1e8 / 4, 15))
  list(
    fit = function() svymean(~v0, calibrate(design, reformulate(raked), totals, calfun = "raking")),
    report = function(fit) list(figures = c(coef(fit), SE(fit)))
  )
}

row_column <- function() {
  cells[c("v0", "v1")] <- lapply(variables, factor)
  list(
    fit = function() {
      set.seed(1)
      fit <- gnm(count ~ v0 + v1 + Mult(v0, v1), family = poisson, data = cells, verbose = FALSE)
      list(deviance = deviance(fit), df_resid = df.residual(fit), covariance = vcov(fit))
    },
    report = function(fit) fit[c("deviance", "df_resid")]
  )
}

latent_classes <- function(n_classes, covariate = "1") {
  items <- setdiff(names(cells), covariate)
  formula <- as.formula(sprintf("cbind(%s) ~ %s", toString(items), covariate))
  list(
    fit = function() {
      set.seed(1)
      poLCA(formula, cells, nclass = n_classes, nrep = 10, na.rm = FALSE, verbose = FALSE)
    },
    report = function(fit) list(llf = fit$llik)
  )
}

emit <- function(results) {
  for (name in names(results)) cat(name, sprintf("%.17g", as.numeric(results[[name]])), "\n")
}

regression <- function(fit) {
  list(
    fit = function() {
      model <- fit(y ~ trt + time + x)
      list(params = coef(model), bse = sqrt(diag(vcov(model))))
    },
    report = identity
  )
}

binary_gee <- function(formula) geeglm(formula, binomial, cells, id = id, corstr = "exchangeable")

ordinal_gee <- function(formula) {
  ordLORgee(formula, cells, id = id, repeated = time, LORstr = "uniform")
}

job <- switch(arguments[7],
  poLCA = latent_classes(5),
  latent_covariate = latent_classes(3, "x"),
  rc = row_column(),
  geepack = regression(binary_gee),
  brglm2 = regression(function(formula) glm(y ~ ., binomial, cells, method = "brglmFit")),
  multgee = regression(ordinal_gee),
  stats = two_way_terms(),
  survey = survey_two_way_terms(),
  survey_logit = survey_logit(),
  survey_raking = survey_raking(),
  gnm = quasi_symmetry(),
  cmm = homogeneity(),
  cat = incomplete_two_way_terms()
)
elapsed <- function() as.numeric(Sys.time() - start, units = "secs")
stop_or_fail <- function(error) {
  if (elapsed() < limit) stop(error)
  emit(list(stopped = elapsed()))
  quit()
}

times <- c()
while (sum(times) < if (length(times) < least_runs) most_seconds else least_seconds) {
  start <- Sys.time()
  # The margin covers the coarser clock of setTimeLimit.
  setTimeLimit(elapsed = limit + 0.1)
  fit <- tryCatch(job$fit(), error = stop_or_fail)
  times <- c(times, elapsed())
  setTimeLimit()
}
emit(c(list(seconds = min(times)), job$report(fit)))
