"""The named tuples that `pack` laid out, as a kernel reads them: through one address, like a pointer to a C struct.

Numba would pass a tuple as one argument for each member, which makes calls slow to compile and to run.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar, cast, get_type_hints

import numba
from numba import types
from numba.core.typing.templates import AttributeTemplate
from numba.extending import infer_getattr, intrinsic, lower_getattr_generic, models, register_model

from bayescov.likelihood.compiled.frame import entry_type

Packed = TypeVar("Packed")


class Reference(types.Type):
    """The address of a packed named tuple, with each member's type and place. Places count 64-bit words."""

    def __init__(self, kind: type) -> None:
        super().__init__(f"Reference({kind.__module__}.{kind.__name__})")
        self.members: dict[str, types.Type] = {}
        self.places: dict[str, int] = {}
        self.n_words = 0
        for name, annotation in get_type_hints(kind).items():
            self.members[name] = member = _numba_type(annotation)
            self.places[name] = self.n_words
            self.n_words += member.n_words if isinstance(member, Reference) else 1


def _numba_type(kind: Any) -> types.Type:
    if kind is int:
        return types.int64
    return Reference(kind) if hasattr(kind, "_fields") else types.CPointer(numba.from_dtype(entry_type(kind)))


register_model(Reference)(models.OpaqueModel)


@infer_getattr
class MemberTypes(AttributeTemplate):
    """Tells Numba the type of ``reference.name``."""

    key = Reference

    def generic_resolve(self, reference: Reference, name: str) -> types.Type | None:  # type: ignore[override]
        return reference.members.get(name)


@lower_getattr_generic(Reference)
def _read_member(context: Any, builder: Any, reference: Reference, address: Any, name: str) -> Any:
    place = builder.gep(address, [context.get_constant(types.int64, 8 * reference.places[name])])
    member = reference.members[name]
    if isinstance(member, Reference):
        return place
    word = builder.load(builder.bitcast(place, context.get_value_type(member).as_pointer()))
    # No kernel changes a member, so a loop may read it once.
    word.set_metadata("invariant.load", builder.module.add_metadata([]))
    return word


def reader(kind: type[Packed]) -> Callable[[int], Packed]:
    """For use in a kernel: the named tuple of this kind at an address. Read its members by name."""

    @intrinsic
    def read(typing_context: Any, address: Any) -> Any:
        return _numba_type(kind)(address), lambda context, builder, signature, arguments: arguments[0]

    return cast(Callable[[int], Packed], read)
