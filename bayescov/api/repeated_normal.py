"""Any covariance structure as one block of the user's own PyMC model."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pytensor.tensor import TensorVariable

from bayescov.base.parameter_blocks import Block
from bayescov.base.tensors import as_tensor, holds_tensor, known_shape
from bayescov.errors import SpecificationError, check_choice, listing, suggestion
from bayescov.families.base import Family
from bayescov.fitting.pymc.block_order import SUPPLIED, block_order
from bayescov.fitting.pymc.prior_variables import add_dimensions, declare_parameters
from bayescov.fitting.pymc.textbook import SubjectGraph
from bayescov.specification.specification import Specification
from bayescov.structures import Structure, Unstructured

Tensor: TypeAlias = TensorVariable | ArrayLike


class RepeatedNormal:
    """Repeated measurements with any covariance structure, under any mean, in the open ``pm.Model``.

    It declares the structure's parameters under their usual names, and returns the observed variable, of
    dimensions (subject, occasion). A missed visit is marginalised out. It holds zero in the observed data and in
    predictive draws. The pointwise log likelihood has one term per subject.

    Parameters
    ----------
    name
        Of the observed variable.
    mu
        The mean: one value for each row of ``data``, in its order, or one for all.
    data
        One row per measurement, in any order. A row with no response is left out.
    response
        A column, or an expression such as ``"np.log(weight)"``.
    subject, time, covariance, occasions, time_origin, schedule, context, weights, family, link
        As in `Model`. For a censored or a discrete response, ``mu`` is on the link's scale, with no intercept if the
        response is ordinal. The block is then a potential beside standard normals ``name + "_z"``. Its pointwise log
        likelihood and its predictions come from `Model.posterior_from`.
    priors
        As in `Model`. The defaults are scaled to the response's spread about its overall mean.
    parameters
        Tensors or numbers, by block, in place of the variables that would be declared. Under ``by=`` the first axis
        is the groups'. A variable whose ``dims`` carry the block's labels is matched by label, and any other by
        position. Keep each within its parameter's range.
    prefix
        Starts the name of each variable and dimension that the block adds, so that two can share a model.
    deterministics
        Also name ``mu``, ``T``, ``D`` and ``precision``, as `Model.build` does.

    See Also
    --------
    Model.posterior_from : The way back, from your trace to this package's summaries and checks.

    Examples
    --------
    >>> import bayescov as bc
    >>> import pymc as pm
    >>> dental = bc.datasets.load("dental")
    >>> with pm.Model() as own:
    ...     mu = pm.Normal("start", 22, 5) + pm.Normal("slope", 0, 2) * (dental["age"].to_numpy() - 8)
    ...     y = bc.RepeatedNormal(
    ...         "y", mu, dental, response="distance", subject="subject", time="age", covariance=bc.Autoregressive()
    ...     )
    >>> [variable.name for variable in own.free_RVs]
    ['start', 'slope', 'sigma', 'rho']
    """

    def __new__(
        cls,
        name: str,
        mu: Tensor,
        data: pd.DataFrame,
        response: str,
        subject: str | Sequence[str],
        time: str,
        covariance: Structure | None = None,
        *,
        priors: Mapping[str, Any] | str | None = None,
        parameters: Mapping[str, Tensor] | None = None,
        occasions: str = "auto",
        time_origin: str = "study",
        schedule: Sequence[Any] | None = None,
        context: Mapping[str, Any] | None = None,
        weights: str | None = None,
        family: str | Family = "normal",
        prefix: str = "",
        deterministics: bool = False,
        link: str | None = None,
    ) -> TensorVariable:
        options = {"occasions": occasions, "time_origin": time_origin, "schedule": schedule, "context": context}
        specification = _specify(
            data,
            response,
            subject,
            time,
            covariance,
            priors=priors,
            weights=weights,
            family=family,
            link=link,
            **options,
        )
        graph = SubjectGraph(specification.problem, len(specification.data))
        mean = _by_row(mu, specification)
        theta = _declare(specification, parameters, prefix)
        if deterministics:
            graph.record(name, mean, theta, prefix)
        return graph.observe(name, mean, theta, prefix)

    @staticmethod
    def latent(
        name: str,
        mu: Tensor,
        data: pd.DataFrame,
        response: str,
        subject: str | Sequence[str],
        time: str,
        covariance: Structure | None = None,
        *,
        parameters: Mapping[str, Tensor] | None = None,
        prefix: str = "",
        **options: Any,
    ) -> TensorVariable:
        """The same normal vectors, unobserved, with one value per row: the log rate of a count, for example.

        It is ``mu`` plus Σ's Cholesky factor times standard normals, which are named ``name + "_z"``.

        Parameters
        ----------
        response
            A rough stand-in on the latent scale, such as ``"np.log(count + 0.5)"``. It scales the default priors,
            and does not enter the density. Rows that lack it get NaN.
        **options
            ``priors``, ``occasions``, ``time_origin``, ``schedule``, ``context`` and ``weights``.
        """
        for option in options:
            check_choice("option", option, ("priors", "occasions", "time_origin", "schedule", "context", "weights"))
        specification = _specify(data, response, subject, time, covariance, **options)
        graph = SubjectGraph(specification.problem)
        rows = specification.problem.design.panel.rows
        mean = _by_row(mu, specification)
        theta = _declare(specification, parameters, prefix)
        errors = graph.correlate(pm.Normal(f"{name}_z", shape=len(rows)), theta)
        unknown = pt.as_tensor(np.full(len(specification.data), np.nan))
        return pm.Deterministic(name, pt.set_subtensor(unknown[rows], mean[rows] + errors))


def _specify(
    data: pd.DataFrame,
    response: str,
    subject: str | Sequence[str],
    time: str,
    covariance: Structure | None,
    **options: Any,
) -> Specification:
    """A model with a constant mean, which serves only to scale the default priors."""
    if pm.Model.get_context(error_if_none=False) is None:
        raise SpecificationError("RepeatedNormal adds variables to a PyMC model. Call it inside 'with pm.Model():'.")
    is_column = isinstance(response, str) and response in getattr(data, "columns", ())
    if not isinstance(response, str) or ("~" in response and not is_column):
        raise SpecificationError("response must name a column of data, such as 'weight'. The mean goes in mu.")
    left = f"`{response}`" if is_column else response
    covariance = Unstructured() if covariance is None else covariance
    specification = Specification(f"{left} ~ 1", data, subject, time, covariance, **options)
    specification.problem.require("one_response", "RepeatedNormal")
    return specification


def _by_row(mu: Tensor, specification: Specification) -> TensorVariable:
    data = specification.data
    if isinstance(mu, pd.Series) and not mu.index.equals(data.index):
        raise SpecificationError("mu is a Series whose index is not that of data. Put it in the order of data's rows.")
    mean = as_tensor(mu)
    if mean.ndim == 0:
        return mean + np.zeros(len(data))
    shape = known_shape(mean)
    if mean.ndim != 1 or shape not in (None, (len(data),)):
        raise SpecificationError(
            f"mu needs one value for each of the {len(data):,} rows of data, those with no response included, but "
            f"has shape {shape or mean.type.shape}."
        )
    return pt.specify_shape(mean, len(data))


def _declare(specification: Specification, parameters: Mapping[str, Tensor] | None, prefix: str) -> TensorVariable:
    """θ, from the blocks that are supplied and new variables for the rest."""
    space, model = specification.problem.space, pm.modelcontext(None)
    parameters = {} if parameters is None else parameters
    if not isinstance(parameters, Mapping):
        raise SpecificationError("parameters must be a dict by block, such as {'gamma': my_tensor}.")
    if not isinstance(prefix, str):
        raise SpecificationError(f"prefix must be text, such as 'first_', not {prefix!r}.")
    blocks = {block.name: block for block in space.blocks if block.name != "beta" and block.labels}
    if unknown := [name for name in parameters if name not in blocks]:
        raise SpecificationError(
            f"{specification.covariance!r} has no free block {unknown[0]!r}. {suggestion(unknown[0], blocks)}"
        )
    for key in specification.priors if isinstance(specification.priors, Mapping) else ():
        for block in (space.blocks[name] for name in ("beta", *parameters)):
            if str(key).partition("[")[0] == block.name or key in block.labels:
                raise SpecificationError(
                    f"priors names {key!r}, but you supply {'the mean' if block.name == 'beta' else block.name} "
                    "yourself. Put that prior on your own variable."
                )
    if taken := [name for name in blocks if name not in parameters and prefix + name in model]:
        raise SpecificationError(
            f"The PyMC model already has {listing(prefix + name for name in taken)}. To use yours, pass it in "
            "parameters=. Otherwise give the block a prefix=."
        )
    supplied = {name: _arranged(value, blocks[name]) for name, value in parameters.items()}
    for name, tensor in supplied.items():
        # The trace must hold each block, for posterior_from.
        if prefix + name not in model:
            pm.Deterministic(prefix + name, tensor)
        elif model[prefix + name] is not parameters[name]:
            pm.Deterministic(SUPPLIED.format(prefix + name), tensor)
    supplied["beta"] = pt.zeros(space.blocks["beta"].shape)
    theta = declare_parameters(space, prefix, supplied, specification.problem.family.rising)[1]
    _record_fixed(specification, theta, prefix)
    return theta


def _record_fixed(specification: Specification, theta: TensorVariable, prefix: str) -> None:
    """Name each block that has fixed entries, whole, so that a model without those priors can read the trace."""
    declared, model = specification.problem.bound.declared, pm.modelcontext(None)
    for name, entries in declared.fixed.items():
        if prefix + name not in model:
            whole = entries.fill(theta[declared.blocks[name].place]).reshape(entries.block.shape)
            pm.Deterministic(prefix + name, whole, dims=add_dimensions(entries.block.axes, prefix) or None)


def _arranged(value: Tensor, block: Block) -> TensorVariable:
    """A supplied value, in the block's shape and order."""
    source, model = f"parameters[{block.name!r}]", pm.modelcontext(None)
    if not holds_tensor(value) and not np.all((block.lower < np.asarray(value)) & (np.asarray(value) < block.upper)):
        raise SpecificationError(
            f"{source} must lie strictly between {block.lower} and {block.upper}, but is {value!r}."
        )
    tensor = as_tensor(value)
    shape = known_shape(tensor)
    if shape is None:
        return pt.specify_shape(tensor, block.shape)
    if isinstance(value, pd.Series | pd.DataFrame):
        labels = value.axes
    else:
        dims = model.named_vars_to_dims.get(getattr(value, "name", None)) or [None] * len(shape)
        labels = [model.coords.get(dim) for dim in dims]
    order = block_order(block, shape, labels, source).flatten()
    return pt.specify_shape(tensor, shape).ravel()[order].reshape(block.shape)
