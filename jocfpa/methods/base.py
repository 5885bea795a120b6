"""The protocol of a method, under its former name. It is in ``jocfpa.solvers.method``."""

from jocfpa.solvers.method import Algorithm, Method, Phase, settings_pytree

__all__ = ["Algorithm", "Method", "Phase", "settings_pytree"]
