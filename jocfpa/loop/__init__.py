"""Ask, evaluate, tell: the budget, the stopping rules, the history and the compiled loop."""
