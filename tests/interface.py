"""Describe the public interface of the bayescov that is on the path.

To record a release, run this file with that release on ``PYTHONPATH``, and keep what it prints in ``tests/reference``.
"""

import dataclasses
import importlib
import inspect
import json
import re
import warnings
from functools import cache

# The modules that the manual, the notebooks and the command's entry point name.
MODULES = ["bayescov", "bayescov.algebra", "bayescov.cli", "bayescov.datasets", "bayescov.errors"]
OTHER_NAMES = [
    "bayescov:PrecisionNormal",
    "bayescov:RepeatedNormal",
    "bayescov:pool",
    "bayescov.fitting.distribution:PrecisionNormal",
]
# The manual shows neither these attributes nor their class.
INTERNAL = {"bayescov:Model.problem", "result:loo.problem"}
SPECIAL_METHODS = {"__call__", "__getitem__", "__iter__", "__len__", "_repr_html_"}


@cache
def results():
    """One of each kind of object that the package hands back, since many of their classes have no public name."""
    import bayescov as bc

    received = {}

    class Spy(bc.Independent):
        def parameters(self, grid, scale):
            received.update(grid=grid, schedule=grid.schedule, scale=scale)
            return super().parameters(grid, scale)

    model = bc.Model("distance ~ age", bc.datasets.load("dental"), "subject", "age", bc.Autoregressive())
    model.replace(covariance=Spy())
    regressogram = bc.regressogram("distance ~ age", model.data, "subject", "age")
    stays = (model.data["age"] < 14) | ~model.data["subject"].isin(["F01", "F02", "M01"])
    trial = model.replace(formula="distance ~ age * sex", data=model.data[stays])
    with warnings.catch_warnings():
        # The runs are too short to trust, and only their attributes are read.
        warnings.simplefilter("ignore")
        estimate = model.optimize("ml")
        posterior = model.sample(100, chains=2, tune=100, seed=1, engine="numpy", progress=False, cores=1)
        return received | {
            "estimate": estimate,
            "posterior": posterior,
            "summary": estimate.summary(),
            "decomposition": estimate.decomposition(),
            "interval": estimate.interval(lambda theta: theta),
            "check_regressogram": estimate.check_regressogram(replicates=100, seed=1),
            "loo": posterior.loo(),
            "compare": bc.compare({"ar1": estimate, "cs": model.replace(covariance=bc.Independent()).optimize("ml")}),
            "compare_methods": model.compare_methods(posterior, seed=1),
            "search": bc.search(model, [bc.Autoregressive(), bc.Independent()]),
            "fallback": bc.fallback(model, [bc.Autoregressive()]),
            "gee": bc.gee("distance ~ age", model.data, "subject", "age"),
            "two_stage": bc.two_stage("distance ~ age", model.data, "subject", "age"),
            "tipping_point": trial.optimize("reml").tipping_point("sex", reference="Male", delta=[0, 1]),
            "regressogram": regressogram,
            "regressogram_fit": regressogram.fit(bc.ModifiedCholesky("1", "1")),
        }


def resolve(path):
    """The object at "module:name" or "result:name"."""
    module, _, name = path.partition(":")
    return results()[name] if module == "result" else getattr(importlib.import_module(module), name)


def shown(default):
    return default.__name__ if inspect.ismodule(default) or inspect.isclass(default) else repr(default)


def parameters(function):
    """[name, kind] for each parameter, followed by its default if it has one."""
    return [
        [each.name, each.kind.name, *([] if each.default is each.empty else [shown(each.default)])]
        for each in inspect.signature(function).parameters.values()
        if each.name != "self"
    ]


def is_ours(thing):
    return getattr(thing, "__module__", "").partition(".")[0] == "bayescov"


def members(cls):
    """The public methods, properties and fields that a class has from bayescov."""
    names = {field.name for field in dataclasses.fields(cls)} if dataclasses.is_dataclass(cls) else set()
    for base in filter(is_ours, cls.__mro__):
        names |= set(vars(base))
    return sorted(name for name in names if not name.startswith("_") or name in SPECIAL_METHODS)


def documented_attributes(instance):
    """The instance's own attributes that a docstring lists under Attributes."""
    sections = [(base.__doc__ or "").partition("Attributes\n")[2] for base in filter(is_ours, type(instance).__mro__)]
    words = set(re.findall(r"\w+", " ".join(sections)))
    return sorted(words & set(getattr(instance, "__dict__", ())))


def describe_members(path, cls):
    """An entry for each member. An attribute has no parameters."""
    entries = {}
    for name in members(cls):
        member = getattr(cls, name, None)
        is_method = inspect.isfunction(member) or inspect.ismethod(member)
        entries[f"{path}.{name}"] = {"parameters": parameters(member)} if is_method else {}
    return entries


def public_paths():
    for name in MODULES:
        module = importlib.import_module(name)
        defined = [key for key, value in vars(module).items() if getattr(value, "__module__", None) == name]
        yield from (f"{name}:{key}" for key in getattr(module, "__all__", defined) if not key.startswith("_"))
    yield "bayescov:__version__"
    yield from OTHER_NAMES


def describe():
    """Every public name, by path."""
    entries = {}
    for path in public_paths():
        thing = resolve(path)
        if inspect.isclass(thing) and issubclass(thing, BaseException):
            entries[path] = {"bases": [base.__name__ for base in thing.__mro__[1:]]}
        else:
            entries[path] = {"parameters": parameters(thing)} if callable(thing) else {}
        if inspect.isclass(thing):
            entries |= describe_members(path, thing)
    for name, result in results().items():
        entries |= {f"result:{name}.{attribute}": {} for attribute in documented_attributes(result)}
        entries |= describe_members(f"result:{name}", type(result))
    return {path: entry for path, entry in entries.items() if path not in INTERNAL}


if __name__ == "__main__":
    lines = [f"{json.dumps(path)}: {json.dumps(entry)}" for path, entry in sorted(describe().items())]
    print("{\n" + ",\n".join(lines) + "\n}")
