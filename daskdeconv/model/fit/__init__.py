"""The fit of each spectrum."""
