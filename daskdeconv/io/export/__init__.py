"""A writer for each format of other tools."""
