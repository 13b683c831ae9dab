"""qforms.partition."""
