"""qforms.tables."""
