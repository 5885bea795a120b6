"""A method from outside: any object with the ``init``, ``ask`` and ``tell`` of evosax.

Such an algorithm knows no bounds, and takes one finite number for each point, its *fitness*. It
searches the *standard box*, which stands for the user's. docs/own-methods.md states the rules.
"""
