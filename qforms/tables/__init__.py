"""The papers' tables, recomputed. This package is the command ``python -m qforms.tables``."""

__all__: list[str] = []
