"""A three-arm trial, and its analysis by dense algebra with the formulas of Carpenter, Roger and Kenward (2013)."""

import numpy as np
import pandas as pd

import bayescov as bc

WEEKS = [1, 2, 4, 8]
ARMS = ["control", "high", "low"]
FORMULA = "y ~ base + arm * C(week)"


def three_arms(subjects=60, seed=3):
    """One row per subject and visit. Subject 1 is never measured, and subjects 2 and 4 have gaps."""
    random = np.random.default_rng(seed)
    arm = np.arange(subjects) % 3
    base = random.normal(10, 2, subjects)
    errors = random.normal(size=(subjects, 4)).cumsum(axis=1) * (1 + arm[:, None] / 2)
    y = 0.5 * base[:, None] - np.outer([0, 2, 1], [1, 2, 2.5, 3])[arm] + errors
    kept = np.arange(4) < random.choice([1, 2, 3, 4], subjects, p=[0.1, 0.1, 0.1, 0.7])[:, None]
    kept[[1, 2, 4]] = [[0, 0, 0, 0], [1, 0, 1, 1], [0, 1, 0, 0]]
    columns = {"id": np.arange(subjects), "arm": np.array(ARMS)[arm], "base": base}
    data = pd.DataFrame({name: np.repeat(values, 4) for name, values in columns.items()})
    return data.assign(week=np.tile(WEEKS, subjects), y=np.where(kept, y, np.nan).ravel())


def model(data, covariance=None, formula=FORMULA, **options):
    return bc.Model(formula, data, "id", "week", covariance or bc.Unstructured(by="arm"), **options)


def default_events(data):
    """The place of the visit after each subject's last measurement."""
    seen = data.pivot(index="id", columns="week", values="y").notna()
    return {subject: max(np.flatnonzero(row), default=-1) + 1 for subject, row in seen.iterrows()}


def joint_law(own, reference, sigma, sigma_reference, strategy, event):
    """A subject's mean and Σ."""
    if strategy == "MAR" or event == len(own):
        return own, sigma
    if strategy == "LMCF":
        return np.r_[own[:event], [own[event - 1]] * (len(own) - event)], sigma
    if strategy == "CR" or event == 0:
        return reference, sigma_reference
    kept = own[event - 1] - reference[event - 1] if strategy == "CIR" else 0
    before, after = slice(event), slice(event, None)
    slope = sigma_reference[after, before] @ np.linalg.inv(sigma_reference[before, before])
    first = sigma[before, before]
    last = sigma_reference[after, after] - slope @ (sigma_reference[before, before] - first) @ slope.T
    return np.r_[own[before], reference[after] + kept], np.block([[first, first @ slope.T], [slope @ first, last]])


def conditional_laws(fit, data, strategies, events):
    """For each subject, y with conditional means in its gaps, and the conditional covariance of those."""
    own = fit.predict(data)["estimate"].to_numpy().reshape(-1, 4)
    reference = fit.predict(data.assign(arm="control"))["estimate"].to_numpy().reshape(-1, 4)
    grouped = fit.model.covariance.by is not None
    sigmas = {arm: fit.covariance(group=arm if grouped else None).to_numpy() for arm in ARMS}
    for k, (subject, rows) in enumerate(data.groupby("id")):
        strategy = strategies if isinstance(strategies, str) else strategies.get(subject, "MAR")
        sigma = sigmas[rows["arm"].iloc[0]]
        mean, sigma = joint_law(own[k], reference[k], sigma, sigmas["control"], strategy, events.get(subject, 4))
        y = rows["y"].to_numpy(copy=True)
        gap = np.isnan(y)
        gain = sigma[np.ix_(gap, ~gap)] @ np.linalg.inv(sigma[np.ix_(~gap, ~gap)])
        y[gap] = mean[gap] + gain @ (y - mean)[~gap]
        yield y, sigma[np.ix_(gap, gap)] - gain @ sigma[np.ix_(~gap, gap)]


def least_squares(data):
    """High and low less control at each visit, adjusted for base."""
    tables = []
    for _, rows in data.groupby("week"):
        design = np.column_stack([rows["arm"] == "high", rows["arm"] == "low", rows["base"], np.ones(len(rows))])
        beta, squares = np.linalg.lstsq(design, rows["y"].to_numpy())[:2]
        errors = np.sqrt(np.linalg.inv(design.T @ design).diagonal() * squares / (len(rows) - 4))
        tables.append(pd.DataFrame({"estimate": beta[:2], "standard_error": errors[:2], "df": len(rows) - 4.0}))
    return pd.concat(tables, ignore_index=True)


def estimates(fit, data, strategies, events=None, delta=None):
    events = default_events(data) if events is None else events
    y = np.concatenate([y for y, _ in conditional_laws(fit, data, strategies, events)])
    after = data["week"].map(WEEKS.index) >= data["id"].map(events).fillna(4)
    shift = data["arm"].map(delta or {}).fillna(0) * (after & data["y"].isna())
    return least_squares(data.assign(y=y + shift))["estimate"].to_numpy()
