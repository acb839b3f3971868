"""The choice model: the terms of a utility, the likelihood, and the solver that maximises it."""
