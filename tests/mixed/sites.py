"""A seeded study of subjects in sites, seen by raters, and its covariance written out in full."""

import numpy as np
import pandas as pd


def study(seed, sites=6, per_site=5):
    random = np.random.default_rng(seed)
    m = sites * per_site
    data = pd.DataFrame({"id": np.repeat(np.arange(m), 4), "t": np.tile([0.0, 1, 2, 3], m)})
    site, rater = data["id"] % sites, random.integers(5, size=len(data))
    data = data.assign(
        site="s" + site.astype(str),
        rater="r" + pd.Series(rater).astype(str),
        arm=np.where(data["id"] // sites % 2, "b", "a"),
    )
    data = data.assign(x=random.normal(size=len(data)), w=random.uniform(0.5, 2, len(data)))
    own, shared = random.normal(size=(m, 2))[data["id"]], random.normal(size=(sites, 2))[site]
    data["y"] = own[:, 0] + own[:, 1] * data["x"] + 1.5 * shared[:, 0] + 0.7 * shared[:, 1] * data["t"]
    data["y"] += 1.5 * random.normal(size=5)[rater] + random.normal(size=len(data)) / np.sqrt(data["w"])
    data.loc[random.random(len(data)) < 0.15, "y"] = np.nan
    return data.sample(frac=1, random_state=seed)


FORMULA = "y ~ arm + t + (1 + x | id) + (1 + t | site) + (1 | rater)"


def mean_matrix(data):
    return np.column_stack([np.ones(len(data)), data["arm"] == "b", data["t"]])


def effects(data, values, group, slope):
    """Z and G of one grouping."""
    dummies = pd.get_dummies(data[group]).to_numpy(float)
    sd = np.asarray(values[f"sd_{group}"])
    if slope is None:
        return dummies, np.eye(dummies.shape[1]) * sd[0] ** 2
    rho = np.asarray(values[f"correlation_{group}"]).item()
    terms = np.column_stack([np.ones(len(data)), data[slope]])
    block = np.outer(sd, sd) * np.array([[1, rho], [rho, 1]])
    return (dummies[:, :, None] * terms[:, None]).reshape(len(data), -1), np.kron(np.eye(dummies.shape[1]), block)


GROUPS = {"id": "x", "site": "t", "rater": None}


def random_part(data, values):
    return sum(z @ g @ z.T for z, g in (effects(data, values, *each) for each in GROUPS.items()))


def covariance(data, values):
    """Of all rows, under FORMULA with AR(1) errors and weights."""
    same, t, w = data["id"].to_numpy()[:, None] == data["id"].to_numpy(), data["t"].to_numpy(), data["w"].to_numpy()
    sigma, rho = (np.asarray(values[name]).item() for name in ("sigma", "rho"))
    return random_part(data, values) + same * sigma**2 * rho ** np.abs(t[:, None] - t) / np.sqrt(np.outer(w, w))
