# Writes r_fits.json: fits of shipped data by nlme, by mmrm, and by maximising a dense normal density.
# Run `Rscript tests/reference/make_fits.R` from the repository's root. The tests read the result, and need no R.
library(nlme)
library(mmrm)

studies <- list(
  dental = list(subject = "subject", time = "age", formula = "distance ~ age * sex"),
  btheb = list(subject = "subject", time = "month", formula = "bdi ~ bdi_pre + treatment * C(month)"),
  milk = list(subject = "cow", time = "week", formula = "protein ~ diet + week"),
  ovary = list(subject = "mare", time = "k", formula = "follicles ~ phase + I(phase**2)")
)

read_study <- function(name) {
  study <- studies[[name]]
  data <- na.omit(read.csv(file.path("bayescov", "datasets", paste0(name, ".csv")), stringsAsFactors = TRUE))
  data$id <- factor(data[[study$subject]])
  data$time <- data[[study$time]]
  data$visit <- factor(data$time)
  data$step <- as.integer(data$visit)
  mean <- as.formula(sub("C(month)", "visit", study$formula, fixed = TRUE))
  list(data = data, mean = mean, times = sort(unique(data$time)))
}

cases <- list()
record <- function(study, label, covariance, method, source, log_likelihood, beta, ...) {
  case <- c(
    list(name = paste(study, label, method, sep = "-"), data = study),
    studies[[study]],
    list(covariance = covariance, method = method, source = source),
    list(log_likelihood = as.numeric(log_likelihood), beta = as.list(beta), ...)
  )
  cases[[length(cases) + 1]] <<- case
}
errors <- function(covariance) as.list(sqrt(diag(covariance)))

by_nlme <- function(name, label, covariance, ...) {
  study <- read_study(name)
  control <- glsControl(tolerance = 1e-10, msTol = 1e-10)
  for (method in c("ml", "reml")) {
    fit <- gls(study$mean, study$data, method = toupper(method), control = control, ...)
    source <- paste("R nlme", packageVersion("nlme"))
    record(name, label, covariance, method, source, logLik(fit), coef(fit), standard_error = errors(vcov(fit)))
  }
}

by_mmrm <- function(name, label, covariance, term) {
  study <- read_study(name)
  formula <- as.formula(paste(deparse(study$mean), "+", term))
  for (method in c("ml", "reml")) {
    fit <- mmrm(formula, study$data, reml = method == "reml", optimizer = "nlminb")
    source <- paste("R mmrm", packageVersion("mmrm"))
    record(name, label, covariance, method, source, logLik(fit), coef(fit), standard_error = errors(vcov(fit)))
  }
}

# The response and the design, whitened subject by subject with the rows of Sigma that each attended.
whitener <- function(study) {
  both <- cbind(model.response(model.frame(study$mean, study$data)), model.matrix(study$mean, study$data))
  subjects <- split(seq_len(nrow(both)), study$data$id, drop = TRUE)
  step <- study$data$step
  function(sigma) {
    log_determinant <- 0
    for (rows in subjects) {
      root <- chol(sigma[step[rows], step[rows], drop = FALSE])
      both[rows, ] <- backsolve(root, both[rows, , drop = FALSE], transpose = TRUE)
      log_determinant <- log_determinant + 2 * sum(log(diag(root)))
    }
    list(y = both[, 1], X = both[, -1], log_determinant = log_determinant)
  }
}

maximise <- function(objective, start) {
  loss <- function(x) tryCatch(-objective(x), error = function(error) 1e10)
  rough <- suppressWarnings(nlminb(start, loss, control = list(iter.max = 1000, eval.max = 3000)))
  fine <- optim(rough$par, loss, method = "BFGS", control = list(reltol = 1e-15, ndeps = rep(1e-6, length(start))))
  stopifnot(fine$convergence == 0, fine$value < 1e9)
  fine$par
}

# `sigma` maps the parameters and the schedule's times to Sigma.
by_density <- function(name, label, covariance, start, sigma) {
  study <- read_study(name)
  whiten <- whitener(study)
  for (method in c("ml", "reml")) {
    profile <- function(x) {
      white <- whiten(sigma(x, study$times))
      regression <- lm.fit(white$X, white$y)
      gram <- crossprod(white$X)
      deviance <- length(white$y) * log(2 * pi) + white$log_determinant + sum(regression$residuals^2)
      if (method == "reml") deviance <- deviance + determinant(gram)$modulus[1] - ncol(gram) * log(2 * pi)
      list(value = -deviance / 2, beta = regression$coefficients, gram = gram)
    }
    fit <- profile(maximise(function(x) profile(x)$value, start))
    record(name, label, covariance, method, "dense density, R", fit$value, fit$beta,
           standard_error = errors(solve(fit$gram)))
  }
}

lags <- function(t) abs(outer(t, t, "-"))
steps <- function(t) lags(seq_along(t))
box_cox <- function(t, power) (t^power - 1) / power
from_regressions <- function(phi, variances) {
  inverse <- solve(diag(nrow(phi)) - ifelse(lower.tri(phi), phi, 0))
  inverse %*% diag(variances) %*% t(inverse)
}
antedependence <- function(orders) function(x, t) {
  n <- length(t)
  phi <- matrix(0, n, n)
  phi[lower.tri(phi) & steps(t) <= orders] <- x[-(1:n)]
  from_regressions(phi, exp(x[1:n]))
}

by_nlme("btheb", "independent", "Independent()")
by_nlme("dental", "independent-h", "Independent(heterogeneous=True)", weights = varIdent(form = ~ 1 | visit))
by_nlme("btheb", "exp-h", "Exponential(heterogeneous=True)",
        correlation = corCAR1(0.8, ~ time | id), weights = varIdent(form = ~ 1 | visit))
by_nlme("ovary", "ar3", "Autoregressive(3)", correlation = corARMA(form = ~ step | id, p = 3))
# mmrm's default optimiser stops short on these two, so shipped_fits.json leaves out its coefficients for both,
# and its standard errors for the second.
by_mmrm("btheb", "us-nlminb", "Unstructured()", "us(visit | id)")
by_mmrm("btheb", "adh-nlminb", "Antedependence(1)", "adh(visit | id)")
by_mmrm("btheb", "ad", "Antedependence(1, heterogeneous=False)", "ad(visit | id)")
by_mmrm("btheb", "toep", "Toeplitz()", "toep(visit | id)")
by_mmrm("btheb", "us-by-treatment", "Unstructured(by='treatment')", "us(visit | treatment / id)")
by_mmrm("btheb", "ar1-by-treatment", "Autoregressive(by='treatment')", "ar1(visit | treatment / id)")

by_density("btheb", "ad2", "Antedependence(2)", c(rep(4, 4), rep(0.2, 5)), antedependence(2))
by_density("btheb", "ad-variable", "Antedependence([0, 1, 0, 3])", c(rep(4, 4), rep(0.2, 4)),
           antedependence(c(0, 1, 0, 3)))
by_density("milk", "mcd", "ModifiedCholesky('time', 'lag', order=3)", c(-2, 0, 0.5, -0.1), function(x, t) {
  from_regressions((x[3] + x[4] * lags(t)) * (steps(t) <= 3), exp(x[1] + x[2] * t))
})
by_density("milk", "damped", "DampedExponential()", c(-2, 0.6, 0.8), function(x, t) exp(x[1]) * x[2]^(lags(t)^x[3]))
by_density("milk", "sad1", "StructuredAntedependence(variance_degree=1)", c(-2, 0, 0.6, 0.9), function(x, t) {
  sd <- sqrt(exp(x[1]) * (1 + x[2] * t))
  outer(sd, sd) * x[3]^lags(box_cox(t, x[4]))
})
by_density("milk", "sad2", "StructuredAntedependence(order=2, power=[0.5, 1])", c(-3, 0.4, 0.4, 0.3, -2, -3),
  function(x, t) {
    phi <- x[2]^lags(box_cox(t, 0.5)) * (steps(t) == 1) + x[3]^lags(t) * (steps(t) == 2)
    phi[2, 1] <- x[4]
    from_regressions(phi, exp(c(x[5:6], rep(x[1], length(t) - 2))))
  }
)
by_density("btheb", "nonlinear",
  paste("NonlinearCholesky(lambda size, decay, lag: size * decay**lag,",
        "lambda level, slope, time: level + slope * time, {'size': 0.5, 'decay': 0.5, 'level': 4.0, 'slope': 0.0})"),
  c(0.5, 0.5, 4, 0), function(x, t) from_regressions(x[1] * x[2]^lags(t), exp(x[3] + x[4] * t))
)
by_density("btheb", "matrices",
  "CovariateMatrices([np.eye(4), np.diag([1, 0, 0, 0]), np.eye(4, k=-1), np.tri(4, k=-2)])",
  c(4, 0, 0.5, 0), function(x, t) from_regressions(ifelse(steps(t) == 1, x[3], x[4]), exp(x[1] + c(x[2], 0, 0, 0)))
)

# Shrinkage has no maximum of the likelihood, so its reference is the mode of the posterior.
shrinkage_mode <- function() {
  study <- read_study("btheb")
  whiten <- whitener(study)
  at <- function(x) {
    t <- study$times
    deviation <- matrix(0, 4, 4)
    deviation[lower.tri(deviation)] <- x[11:16]
    phi <- x[3] + x[4] * lags(t) + exp(x[6]) * deviation / steps(t)
    white <- whiten(from_regressions(phi, exp(x[1] + x[2] * t + exp(x[5]) * x[7:10])))
    beta <- solve(crossprod(white$X) + diag(ncol(white$X)) / 10^2, crossprod(white$X, white$y))[, 1]
    likelihood <- sum(dnorm(white$y - white$X %*% beta, log = TRUE)) - white$log_determinant / 2
    prior <- sum(
      dnorm(beta, 0, 10, log = TRUE), dnorm(x[1:2], 0, 5, log = TRUE), dnorm(x[3:4], log = TRUE),
      dgamma(exp(x[5:6]), 2, c(4, 10), log = TRUE), dnorm(x[7:16], log = TRUE)
    )
    list(likelihood = likelihood, posterior = likelihood + prior, beta = beta)
  }
  fit <- at(maximise(function(x) at(x)$posterior, c(4, 0, 0.3, 0, -1, -2, rep(0, 10))))
  priors <- "{'beta': Prior('Normal', sigma=10), 'lambda': Prior('Normal', sigma=5), 'gamma': Prior('Normal')}"
  record("btheb", "shrinkage", "Shrinkage('time', 'lag', decay=1)", "map", "dense density, R",
         fit$likelihood, fit$beta, priors = priors)
}
shrinkage_mode()

lines <- vapply(cases, jsonlite::toJSON, "", auto_unbox = TRUE, digits = I(10))
writeLines(c("[", paste(lines, collapse = ",\n"), "]"), file.path("tests", "reference", "r_fits.json"))
