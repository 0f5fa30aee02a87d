"""Stan programs for some of the sampled cases, and CmdStan to run them with its default settings."""

from __future__ import annotations

import json
import os
import subprocess
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import bayescov as bc
from bayescov.base import compat
from bayescov.base.parallel import default_threads
from benchmarks.common import DATA, reference_cases

CHAINS = 4
# Complete data with a mean for each occasion need only their means and a root of their scatter matrix.
SUFFICIENT = """
data {
  int subjects, n, pairs, p, q, d;
  vector[n] means;
  matrix[n, n] scatter_root;
  matrix[n, p] X;
  matrix[n, q] Z;
  matrix[pairs, d] W;
  array[pairs] int later, earlier;
  vector[p] beta_mu, beta_sigma;
  vector[q] lambda_mu, lambda_sigma;
  vector[d] gamma_mu, gamma_sigma;
}
parameters {
  vector<offset=beta_mu>[p] beta;
  vector<offset=lambda_mu>[q] lambda;
  vector[d] gamma;
}
model {
  vector[n] log_variance = Z * lambda;
  vector[pairs] phi = W * gamma;
  matrix[n, n] unit = identity_matrix(n);
  for (k in 1:pairs) unit[later[k], earlier[k]] = -phi[k];
  vector[n] squares = rows_dot_self(unit * scatter_root) + subjects * square(unit * (means - X * beta));
  target += -0.5 * (subjects * sum(log_variance) + dot_product(squares, exp(-log_variance)));
  beta ~ normal(beta_mu, beta_sigma);
  lambda ~ normal(lambda_mu, lambda_sigma);
  gamma ~ normal(gamma_mu, gamma_sigma);
}
"""
BRMS = """
paths <- commandArgs(TRUE)
data <- na.omit(read.csv(paths[1], stringsAsFactors = TRUE))
if ("week" %in% names(data)) data$week <- factor(data$week)
formula <- brms::bf(as.formula(paths[3]), as.formula(paths[4]))
writeLines(brms::make_stancode(formula, data), file.path(paths[2], "model.stan"))
values <- unclass(brms::make_standata(formula, data))
jsonlite::write_json(values, file.path(paths[2], "data.json"), auto_unbox = TRUE, digits = NA)
"""


def write_sufficient(model: bc.Model, folder: Path) -> None:
    """The modified Cholesky model by hand, with the model's own designs and priors."""
    design = model.problem.design
    grid = design.covariance.grid
    y = design.mean.response.reshape(-1, grid.longest)
    centred = y - y.mean(axis=0)
    data = {
        "subjects": len(y),
        "n": grid.longest,
        "pairs": grid.n_pairs,
        "means": y.mean(axis=0),
        "scatter_root": np.linalg.cholesky(centred.T @ centred),
        "X": design.matrix(slice(0, grid.longest)),
        "Z": grid.designs["variance"],
        "W": grid.designs["dependence"],
        "later": grid.later + 1,
        "earlier": grid.earlier + 1,
    }
    data |= {size: data[name].shape[1] for size, name in zip("pqd", "XZW", strict=True)}
    for name, (piece,) in model.problem.space.prior.by_block.items():
        data |= {f"{name}_{key}": value for key, value in piece.prior.arguments.items()}
    (folder / "model.stan").write_text(SUFFICIENT)
    (folder / "data.json").write_text(json.dumps({name: np.asarray(value).tolist() for name, value in data.items()}))


def write_brms(data: str, mean: str, sigma: str, model: bc.Model, folder: Path) -> None:
    """brms's program for a data set, with its own default priors."""
    subprocess.run(["Rscript", "-e", BRMS, DATA / f"{data}.csv", folder, mean, sigma], check=True)


FEV = "FEV1 ~ RACE + SEX + ARMCD * AVISIT + unstr(AVISIT, USUBJID)", "sigma ~ 0 + AVISIT"
SITES = "change ~ baseline + arm * week + (1 | site) + unstr(week, patient)", "sigma ~ 0 + week"
CASES = reference_cases("fits", "paper_fits", "extended_fits")
# For each data set: the peer, our model, and what writes the peer's.
PROGRAMS = {
    "cattle": ("Stan", CASES["cattle-poly33-ml"], write_sufficient),
    "fev": ("brms", CASES["fev-us-reml"], partial(write_brms, "fev", *FEV)),
    "antidepressant": ("brms", CASES["antidepressant-site-un-reml"], partial(write_brms, "antidepressant", *SITES)),
}


def home() -> Path | None:
    """CmdStan's folder."""
    folder = os.environ.get("CMDSTAN")
    return Path(folder) if folder and (Path(folder) / "makefile").exists() else None


def build(folder: Path) -> None:
    subprocess.run(["make", folder / "model"], cwd=home(), stdout=subprocess.DEVNULL, check=True)


def sample(folder: Path) -> None:
    """A process for each chain, on as many cores as bayescov uses."""

    def chain(k: int) -> None:
        settings = ["sample", f"id={k + 1}", "random", "seed=1", "data", "file=data.json", "output", f"file={k}.csv"]
        subprocess.run([folder / "model", *settings], cwd=folder, capture_output=True, check=True)

    with ThreadPoolExecutor(default_threads()) as pool:
        list(pool.map(chain, range(CHAINS)))


def smallest_ess(folder: Path) -> float:
    """Over the program's outputs that vary, without the sampler's statistics and brms's log prior."""
    frames = [pd.read_csv(folder / f"{k}.csv", comment="#") for k in range(CHAINS)]
    names = [name for name in frames[0] if not name.endswith("__") and name != "lprior"]
    draws = np.stack([frame[names] for frame in frames])
    return float(compat.convergence(draws[..., draws.std(axis=(0, 1)) > 1e-10])["ess_bulk"].min())
