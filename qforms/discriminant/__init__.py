"""qforms.discriminant."""
