"""The algorithms of Lee and Oh (2025), and the baselines that they compare with."""
