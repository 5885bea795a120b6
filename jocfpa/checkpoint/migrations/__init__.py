"""Migrations of older checkpoints."""
