"""Find the tables that the papers' modules declare."""

import importlib
import pkgutil
import re
from pathlib import Path

from ._declaration import Table


def all_tables() -> list[Table]:
    """Return every table, with the numbers in their names in numerical order."""
    return sorted(_declared("_"), key=lambda table: re.sub(r"\d+", lambda n: n[0].zfill(3), table.name))


def find_table(name: str) -> Table | None:
    """Return the table of this name, having imported its own paper alone."""
    return next((table for table in _declared("_" + name.partition("-")[0]) if table.name == name), None)


def _declared(prefix: str) -> list[Table]:
    names = [module.name for module in pkgutil.iter_modules([str(Path(__file__).parent)])]
    modules = [
        importlib.import_module("." + name, __package__)
        for name in names
        if name.startswith(prefix) and name != "__main__"
    ]
    return [table for module in modules for table in getattr(module, "TABLES", ())]
