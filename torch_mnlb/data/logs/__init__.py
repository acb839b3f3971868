"""From a table of any shape to rounds."""
