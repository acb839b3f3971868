"""How well an agent predicts a log, and what it would have earned there."""
