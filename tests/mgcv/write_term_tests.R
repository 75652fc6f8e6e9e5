# Writes what summary.gam says of weak terms, whose p-values are neither 0 nor 1, to term_tests.json.
#
#   Rscript tests/mgcv/write_term_tests.R
suppressMessages({
  library(mgcv)
  library(jsonlite)
})
set.seed(2)
data <- transform(read.csv("tests/mgcv/data.csv")[1:400, ], g = factor(g), animal = factor(animal))
effects <- rnorm(8, sd = 0.15)
truth <- with(data, 0.25 * sin(6 * x) + 0.15 * sin(tod * pi / 12) + 0.15 * (g == "b") +
  effects[animal] + 0.3 * sin(4 * x) * sin(2 * z))
data$normal <- round(truth + rnorm(400), 3)
data$poisson <- rpois(400, exp(0.5 + 0.7 * truth))
formulas <- c(
  "g + s(x) + s(w) + poly(v, 2)",
  's(tod, bs="cc", k=8) + s(x, bs="cr") + s(animal, bs="re")',
  's(x, bs="cr") + s(z, bs="cr") + ti(x, z)',
  "g + s(x, by=g, k=6) + s(z, k=4, fx=TRUE)",
  'te(x, z, k=4) + s(w, bs="ts") + s(animal, bs="re") + s(animal, v, bs="re")',
  's(tod, bs="cc", k=6) + s(x, bs="cr", k=6) + ti(animal, tod, bs=c("re", "cc"), k=c(8, 4))'
)
cases <- lapply(formulas, function(formula) {
  sapply(c("normal", "poisson"), simplify = FALSE, function(response) {
    fit <- gam(as.formula(paste(response, "~", formula)),
      family = if (response == "poisson") poisson() else gaussian(), data = data,
      knots = list(tod = c(0, 24)), method = "REML", scale = 1
    )
    found <- summary(fit)
    list(
      sp = unname(fit$sp), smooths = unname(found$s.table[, -1, drop = FALSE]),
      factors = if (is.null(found$pTerms.table)) list() else unname(found$pTerms.table)
    )
  })
})
names(cases) <- formulas
written <- list(responses = as.list(data[c("normal", "poisson")]), cases = cases)
writeLines(toJSON(written, digits = I(8)), "tests/mgcv/term_tests.json")
