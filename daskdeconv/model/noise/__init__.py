"""The noise of one spectrum."""
