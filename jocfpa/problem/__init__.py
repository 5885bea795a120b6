"""The user's bounds, functions and options: checked once, and turned into flat arrays."""
