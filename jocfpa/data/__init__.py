"""Data sets: arrays, labelled cubes and the groups of a table, in one form."""
