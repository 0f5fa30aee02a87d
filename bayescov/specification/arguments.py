from typing import Any

Specification = Any
