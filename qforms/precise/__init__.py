"""qforms.precise."""
