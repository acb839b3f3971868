"""What agents are built on: the base classes, and saving and loading."""
