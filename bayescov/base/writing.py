"""Write a file whole, or not at all."""

from __future__ import annotations

import os
import secrets
import shutil
from contextlib import suppress
from pathlib import Path

from bayescov.errors import DataError, SpecificationError


def check_destination(path: str | os.PathLike[str]) -> Path:
    """The file that a write would replace. Refuses a place that cannot take one, so that no work is wasted."""
    if not isinstance(path, str | os.PathLike):
        raise SpecificationError(f"path must name a file, but is a {type(path).__name__}. Pass its path.")
    try:
        target = Path(os.path.realpath(os.path.expanduser(path)))
        if target.exists() and not target.is_file():
            cause = "it is a folder or a device. Give the name of a file"
        elif not target.parent.is_dir():
            cause = f"the folder {target.parent} does not exist. Create it first"
        elif not os.access(target.parent, os.W_OK) or (target.exists() and not os.access(target, os.W_OK)):
            cause = "permission is denied. Choose another place"
        else:
            return target
    except (OSError, ValueError) as error:
        cause = f"{getattr(error, 'strerror', None) or error}. Choose another name"
    raise DataError(f"{os.fspath(path)} cannot be written: {cause}.")


def write_atomically(path: str | os.PathLike[str], content: bytes) -> None:
    """After a failure or an interrupt, any earlier file is as it was and nothing else is left."""
    target = check_destination(path)
    partial = target.with_name(f".bayescov-{secrets.token_hex(8)}.part")
    try:
        with open(partial, "xb") as stream:
            if target.exists():
                shutil.copymode(target, partial)
            stream.write(content)
            stream.flush()
            os.fsync(stream.fileno())
        os.replace(partial, target)
    except OSError as error:
        raise DataError(
            f"{os.fspath(path)} cannot be written: {error.strerror or error}. Free some space, or choose another place."
        ) from None
    finally:
        with suppress(OSError):
            partial.unlink()
