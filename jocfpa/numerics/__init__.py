"""Pure array functions, one idea each. Internal."""
