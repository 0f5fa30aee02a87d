"""Seeded random designs, each with a treatment, other factors and a covariate."""

import numpy as np
import pandas as pd


def _subjects(random, count, visits):
    people = pd.DataFrame({"id": range(count), "base": random.normal(20, 3, count)})
    people["sex"] = random.permutation(np.where(np.arange(count) % 3, "F", "M"))
    people["trt"] = np.array(["ctl", "high", "low"])[people["id"] % 3]
    data = people.merge(pd.DataFrame({"week": visits}), how="cross")
    return data.assign(visit="V" + data["week"].astype(str), time=data["week"] * 1.0)


def _respond(random, data):
    data["y"] = random.normal(size=data["id"].max() + 1)[data["id"]] + random.normal(size=len(data))
    data["y"] += 0.2 * data["base"] + 0.1 * data["time"]
    for name in data.columns.intersection(["trt", "sex", "sequence", "region", "site"]):
        codes, levels = pd.factorize(data[name])
        data["y"] += random.normal(size=len(levels))[codes]
    return data[random.random(len(data)) > 0.12].reset_index(drop=True)


def parallel(seed):
    """Three arms, and a treatment that starts after the first visit."""
    random = np.random.default_rng(seed)
    data = _subjects(random, random.integers(30, 40), [2, 4, 10, 12])
    data["late"] = np.where(data["week"] > 4, "late", "early")
    data["on"] = 1 * ((data["trt"] == "high") & (data["week"] > 2))
    return _respond(random, data)


def crossover(seed):
    """Unequal sequences of three treatments, at times that no two subjects share."""
    random = np.random.default_rng(seed)
    data = _subjects(random, random.integers(30, 40), [2, 4, 10])
    shift = np.minimum(data["id"] % 4, 2)
    data["sequence"] = "S" + shift.astype(str)
    data["trt"] = np.array(["ctl", "high", "low"])[(shift + data.groupby("id").cumcount()) % 3]
    data["time"] += random.uniform(0, 1, len(data))
    return _respond(random, data)


def nested(seed):
    """Wards in sites in regions, in unequal numbers. ``number`` counts the sites afresh in each region."""
    random = np.random.default_rng(seed)
    data = _subjects(random, random.integers(60, 70), [2, 4, 10])
    ward = data["id"] // 3 % 9
    site = np.array([0, 1, 1, 2, 3, 3, 3, 4, 5])[ward]
    data["ward"] = "w" + ward.astype(str)
    data["site"] = np.array(list("abcdef"))[site]
    data["region"] = np.where(site < 2, "north", "south")
    data["number"] = np.array(["n1", "n2", "n1", "n2", "n3", "n4"])[site]
    return _respond(random, data)


def irregular(seed):
    """Staggered entry on a calendar: the control arm enters last, and visits overlap in time."""
    random = np.random.default_rng(seed)
    data = _subjects(random, random.integers(30, 40), [2, 4, 10, 12])
    entry = random.uniform(0, 20, 40)[data["id"]] + 40 * (data["trt"] == "ctl")
    data["time"] += entry + random.uniform(0, 1, len(data))
    return _respond(random, data)
