"""Descents with derivatives, which take turns with a method."""
