"""A fit: its starts and stopping rule, losses, errors, intervals and bands."""
