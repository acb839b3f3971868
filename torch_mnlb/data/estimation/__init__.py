"""From rounds to estimates: the likelihood, its optimum, and how far to believe it."""
