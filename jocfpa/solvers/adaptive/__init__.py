"""The adaptive method: its schedule, and the searches that it shares the budget among."""
