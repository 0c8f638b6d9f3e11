# mgcv's counterparts of two models in benchmarks/fields.py.
# Usage: Rscript with_mgcv.R MODEL ROWS.csv [NEW_ROWS.csv]
# Each line of the output is a name, a tab and a value. Only the call of gam is timed.

suppressPackageStartupMessages(library(mgcv))

report <- function(...) {
  values <- c(...)
  cat(sprintf("%s\t%s\n", names(values), values), sep = "")
}

timed_gam <- function(formula, rows, family = gaussian()) {
  clock <- system.time(fit <- gam(formula, family, rows, method = "REML"))
  report(seconds = clock[["elapsed"]], coefficients = length(coef(fit)))
  report(version = format(packageVersion("mgcv")), blas = extSoftVersion()[["BLAS"]])
  report(formula = deparse1(formula))
  fit
}

chicks <- function(rows) {
  rows <- transform(rows, Diet = factor(Diet), Chick = factor(Chick))
  # gam warns of repeated smooths of Time, as it does for any curves nested in this way.
  formula <- log(weight) ~ s(Time) + s(Time, Diet, bs = "fs", k = 6) +
    s(Time, Chick, bs = "fs", k = 6)
  report(noise = sqrt(timed_gam(formula, rows)$sig2))
}

density <- function(rows, grid) {
  rows$year <- factor(rows$year)
  grid$year <- factor(grid$year)
  # With an id, the yearly smooths share their smoothing parameter.
  formula <- density ~ year + s(east_km, north_km, k = 100) +
    s(east_km, north_km, by = year, k = 30, id = 1)
  fit <- timed_gam(formula, rows, tw())
  report(dispersion = fit$sig2, power = fit$family$getTheta(TRUE))
  report(tapply(predict(fit, grid, type = "response"), grid$year, mean))
}

arguments <- commandArgs(trailingOnly = TRUE)
do.call(arguments[1], lapply(arguments[-1], read.csv))
