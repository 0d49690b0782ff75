# Fits each case in a file of cells with gnm, from a few starts, and prints its best deviance.

suppressMessages(library(gnm))
cells <- read.csv(commandArgs(trailingOnly = TRUE)[1])
set.seed(1)
for (case in split(cells, cells$seed)) {
  for (name in c("a", "b", "c")) case[[name]] <- factor(case[[name]])
  best <- c(Inf, NA, 0)
  for (start in 1:3) {
    fit <- tryCatch(
      suppressWarnings(gnm(as.formula(case$formula[1]), family = poisson, data = case,
                           verbose = FALSE, iterMax = 200)),
      error = function(error) NULL
    )
    if (!is.null(fit) && deviance(fit) < best[1]) {
      best <- c(deviance(fit), df.residual(fit), fit$converged)
    }
  }
  cat(case$seed[1], sprintf("%.10g", best), "\n")
}
