"""Rebuild a pickled distribution. Stored pickles name this module and function, so neither may move."""

import operator
from typing import Any

import qforms


def rebuild(constructor: str, arguments: dict[str, Any]) -> Any:
    """Call a public constructor, such as "Equicoordinate.dunnett"."""
    return operator.attrgetter(constructor)(qforms)(**arguments)
