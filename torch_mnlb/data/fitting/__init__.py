"""From a log to an agent: a new one, or one that has learned before."""
