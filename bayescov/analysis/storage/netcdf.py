"""Checksummed arrays in a netCDF group, stored as xarray would store them."""

from __future__ import annotations

import hashlib
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

if TYPE_CHECKING:
    import h5netcdf

# Below this many values, compression costs more room than it saves.
MIN_COMPRESSED = 256


def variable_name(name: str) -> str:
    """A name without the slash that would start a group."""
    return name.replace("%", "%25").replace("/", "%2F")


def write_array(group: h5netcdf.Group, name: str, dimensions: Sequence[str], values: NDArray) -> None:
    """Add a variable, and any of its dimensions that are new."""
    dimensions = [variable_name(dimension) for dimension in dimensions]
    for dimension, size in zip(dimensions, values.shape, strict=True):
        if dimension not in group.dimensions:
            group.dimensions[dimension] = size
    packed: dict[str, Any] = {"compression": "gzip", "shuffle": True} if values.size >= MIN_COMPRESSED else {}
    packed["fletcher32"] = values.ndim > 0  # HDF5 has no checksum for a scalar
    stored = values.astype("int8") if values.dtype == bool else values
    variable = group.create_variable(variable_name(name), tuple(dimensions), data=stored, **packed)
    if values.dtype == bool:
        variable.attrs["dtype"] = "bool"


def read_array(group: h5netcdf.Group, name: str) -> NDArray:
    """The inverse of `write_array`."""
    variable = group.variables[variable_name(name)]
    values = np.asarray(variable[...])
    return values.astype(bool) if variable.attrs.get("dtype") == "bool" else values


def write_labels(group: h5netcdf.Group, axes: Mapping[str, Sequence[str]]) -> None:
    """Add coordinates, for ArviZ and other readers."""
    import h5py

    for axis, labels in axes.items():
        name = variable_name(axis)
        if name not in group.variables:
            group.dimensions[name] = len(labels)
            texts = [label.replace("\0", "").encode(errors="replace").decode() for label in labels]
            group.create_variable(name, (name,), h5py.string_dtype(), data=np.array(texts, dtype=object))


def digest(file: h5netcdf.File, attributes: Sequence[str]) -> str:
    """SHA-256 of some root attributes and of every variable, which covers the text and scalars that HDF5 does not."""
    total = hashlib.sha256("".join(str(file.attrs[name]) for name in attributes).encode())
    for group in sorted(file.groups):
        for name in sorted(file[group].variables):
            values = np.asarray(file[group].variables[name][...])
            total.update(f"{group}/{name}".encode())
            text = values.dtype == object
            total.update(b"\0".join(values) if text else values.astype(values.dtype.newbyteorder("<")).tobytes())
    return total.hexdigest()
