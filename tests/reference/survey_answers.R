# Draws a synthetic sample and stores what R's survey package makes of it.
# Run in this folder: Rscript survey_answers.R   (Debian: r-cran-survey, r-cran-jsonlite)
suppressMessages(library(survey))
set.seed(1)
n <- 120
plots <- data.frame(id = 1:n, cluster = rep(1:40, times = rep(c(2, 3, 4, 3), 10)))
plots$region <- c("east", "north", "west")[plots$cluster %% 3 + 1]
plots$w <- round(runif(n, 1, 6), 3)
plots$x <- round(runif(n, 0.1, 3), 4)
plots$stratum <- findInterval(plots$x + rnorm(n, 0, 0.4), c(1, 2)) + 1
plots$y <- round(exp(0.5 * plots$x + rnorm(40, 0, 0.3)[plots$cluster] + rnorm(n, 0, 0.3)), 4)
plots$share <- round(plogis(plots$x - 1.5 + rnorm(n)), 2)
plots$count <- rpois(n, exp(0.6 * plots$x))
plots$kind <- sample(1:3, n, replace = TRUE)
write.csv(plots, "survey_sample.csv", row.names = FALSE, quote = FALSE)

sizes <- data.frame(stratum = 1:3, Freq = c(5000, 2000, 3000))
figures <- function(design) {
  pair <- function(estimate) c(as.numeric(coef(estimate)), as.numeric(SE(estimate)))
  list(
    mean = pair(svymean(~y, design)),
    ratio = pair(svyratio(~y, ~x, design)),
    domain_mean = pair(svymean(~y, subset(design, kind == 1)))
  )
}
designs <- list(
  weighted = svydesign(~1, weights = ~w, data = plots),
  stratified = svydesign(~1, strata = ~region, weights = ~w, data = plots),
  clustered = svydesign(~cluster, weights = ~ I(w * 0 + 1), data = plots),
  everything = svydesign(~cluster, strata = ~region, weights = ~w, data = plots)
)
tight <- glm.control(epsilon = 1e-14, maxit = 100)
fit <- function(formula, family) as.list(coef(glm(formula, family, plots, weights = w, control = tight)))
tweedie <- quasi(link = "log", variance = list(
  name = "mu^1.5", varfun = function(mu) mu^1.5, validmu = function(mu) all(mu > 0),
  dev.resids = function(y, mu, wt) 4 * wt * (sqrt(y) - sqrt(mu))^2 / sqrt(mu),
  initialize = expression(mustart <- y + 0.1)
))
answers <- list(
  versions = list(R = as.character(getRversion()), survey = as.character(packageVersion("survey"))),
  designs = lapply(designs, function(d) list(ht = figures(d), ps = figures(postStratify(d, ~stratum, sizes)))),
  fits = list(
    binomial = fit(share ~ x * factor(kind), quasibinomial),
    gaussian = fit(y ~ factor(kind) + x:factor(kind) - 1, gaussian),
    poisson = fit(count ~ x + I(x^2), poisson),
    gamma = fit(y ~ log(x) + factor(kind), Gamma("log")),
    tweedie = fit(count ~ sqrt(x), tweedie)
  )
)
jsonlite::write_json(answers, "survey_answers.json", digits = NA, auto_unbox = TRUE, pretty = TRUE)
