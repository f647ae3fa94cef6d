# Fit every fold and candidate with one of quantreg's solvers, or with conquer, and time the solver calls alone.
# Arguments: folder, method, tau, items, rows, design columns, candidates, folds. See peers.py.
suppressMessages(library(quantreg))
options(warn = -1)
args <- commandArgs(TRUE)
# conquer adds the intercept itself and needs a further column. It runs with its own defaults.
smoothed <- function(x, y, tau) list(
  coefficients = if (ncol(x) == 1) quantile(y, tau) else conquer::conquer(x[, -1, drop = FALSE], y, tau)$coeff
)
if (args[2] == "conquer") invisible(loadNamespace("conquer"))
method <- if (args[2] == "conquer") smoothed else get(paste0("rq.fit.", args[2]))
# rq.fit.pfn fails on a single column, so the intercept-only candidate goes to the solver that it wraps.
solver <- if (args[2] == "pfn") function(x, ...) (if (ncol(x) == 1) rq.fit.fnb else method)(x, ...) else method
tau <- as.numeric(args[3])
sizes <- as.integer(args[4:8])
items <- sizes[1]; n <- sizes[2]; width <- sizes[3]; count <- sizes[4]; folds <- sizes[5]
read <- function(name, shape) array(readBin(file.path(args[1], name), "double", prod(shape)), shape)
design <- read("design", c(width, n, items))
y <- read("y", c(n, items))
masks <- read("masks", c(width, count)) > 0
labels <- read("labels", n)

set.seed(0)
coef <- array(0, c(width, count, folds + 1, items))
seconds <- 0
for (item in seq_len(items)) for (fit in 0:folds) {
  train <- labels != fit - 1
  rows <- t(design[, train, item])
  response <- y[train, item]
  designs <- lapply(seq_len(count), function(m) rows[, masks[, m], drop = FALSE])
  start <- Sys.time()
  found <- lapply(designs, function(x) solver(x, response, tau = tau)$coefficients)
  seconds <- seconds + as.numeric(Sys.time() - start, units = "secs")
  for (m in seq_len(count)) coef[masks[, m], m, fit + 1, item] <- found[[m]]
}
writeBin(c(seconds, coef), file.path(args[1], "result"))
