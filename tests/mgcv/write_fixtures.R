# Fits each case of cases.json with mgcv, and writes what the tests compare with.
#
#   Rscript tests/mgcv/write_fixtures.R [folder]
#
# The folder holds cases.json, and gets data.csv, new.csv and expected.json.
suppressMessages({
  library(mgcv)
  library(jsonlite)
})
options(contrasts = c("contr.treatment", "contr.treatment")) # for ordered factors too
arguments <- commandArgs(trailingOnly = TRUE)
folder <- if (length(arguments) > 0) arguments[1] else "tests/mgcv"
set.seed(if (length(arguments) > 1) as.integer(arguments[2]) else 1)

covariates <- function(n, beyond = 0) {
  uniform <- function(low, high) {
    round(runif(n, low - beyond * (high - low), high + beyond * (high - low)), 4)
  }
  data.frame(
    x = uniform(0, 1), z = uniform(-1, 2), w = uniform(10, 50), v = uniform(0.5, 2),
    tod = round(uniform(0, 24) * 2) / 2, effort = round(runif(n, 0.5, 2), 2),
    g = sample(c("a", "b", "c"), n, TRUE), dose = sample(c("low", "mid", "high"), n, TRUE),
    animal = sample(8, n, TRUE)
  )
}
typed <- function(table) {
  transform(table,
    g = factor(g), dose = ordered(dose, c("low", "mid", "high")), animal = factor(animal)
  )
}

# The first 400 rows serve most cases. The rest take thin-plate bases past 2,000 locations.
data <- covariates(2400)
effects <- matrix(rnorm(24, sd = 0.35), 8)
truth <- with(data, 0.8 * sin(6 * x) + 0.5 * cos(2.5 * z) + 0.9 * sin(4 * x) * sin(2 * z) +
  0.5 * sin(tod * pi / 12) * (1 + x) + 0.3 * sin(w / 6) + 0.4 * (g == "b") * cos(5 * x) +
  0.3 * (dose == "high") * sin(3 * z) + 0.3 * v * sin(5 * x) + effects[animal, 1] +
  2 * effects[animal, 2] * (x - 0.5) + effects[animal, 3] * sin(7 * x))
data$normal <- round(1.5 * truth + rnorm(nrow(data)), 3)
data$poisson <- rpois(nrow(data), exp(0.8 + 0.5 * truth))
new <- rbind(covariates(12), covariates(12, beyond = 0.15))
write.csv(data, file.path(folder, "data.csv"), row.names = FALSE, quote = FALSE)
write.csv(new, file.path(folder, "new.csv"), row.names = FALSE, quote = FALSE)

# Rounding error rotates the two null-space columns of an "fs" term. Turn them into a constant
# and a centred line, so that the answer doesn't change with the order of the rows.
settle_rotation <- function(setup) {
  smooth <- setup$smooth[[1]]
  size <- ncol(smooth$P)
  pairs <- lapply(seq_along(smooth$flev), function(i) smooth$first.para - 1 + i * size - 1:0)
  means <- rowSums(sapply(pairs, function(pair) colMeans(setup$X[, pair])))
  turn <- qr.Q(qr(means), complete = TRUE)
  for (pair in pairs) setup$X[, pair] <- setup$X[, pair] %*% turn
  setup$smooth[[1]]$P[, size - 1:0] <- smooth$P[, size - 1:0] %*% turn
  setup
}

fit_case <- function(case, response) {
  rows <- if (is.null(case$rows)) 400 else case$rows
  setup <- suppressWarnings(gam(
    as.formula(paste(response, "~", case$formula)),
    family = if (response == "poisson") poisson() else gaussian(),
    data = typed(data[seq_len(rows), ]), knots = lapply(case$knots, unlist),
    select = isTRUE(case$select), fit = FALSE
  ))
  fit <- gam(
    G = if (isTRUE(case$settled)) settle_rotation(setup) else setup, method = "REML", scale = 1,
    control = gam.control(epsilon = 1e-10, newton = list(conv.tol = 1e-9))
  )
  list(
    width = unbox(length(coef(fit))), sp = unname(fit$sp), edf = unbox(sum(fit$edf)),
    reml = unbox(-unname(fit$gcv.ubre)), range = unbox(diff(range(fitted(fit)))),
    boundary = diag(fit$outer.info$hess) < 1e-3, # where the criterion is flat in log(sp)
    dropped = as.integer(unlist(lapply(fit$smooth, attr, "del.index"))),
    fitted = unname(fitted(fit)[1:30]),
    predicted = as.vector(predict(fit, typed(new), type = "response"))
  )
}
cases <- read_json(file.path(folder, "cases.json"))
lines <- vapply(names(cases), function(name) {
  fits <- sapply(c("normal", "poisson"), fit_case, case = cases[[name]], simplify = FALSE)
  paste0('"', name, '": ', toJSON(fits, digits = I(8)))
}, "")
writeLines(c("{", paste(lines, collapse = ",\n"), "}"), file.path(folder, "expected.json"))
