"""Look for an optional package without importing it."""

import importlib.util


def is_installed(package: str) -> bool:
    try:
        return importlib.util.find_spec(package) is not None
    except (ImportError, ValueError):  # an import hook refuses it, or a stand-in with no spec holds its place
        return False
