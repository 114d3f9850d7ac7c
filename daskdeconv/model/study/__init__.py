"""Several sections on one list of features: their calibrations, and which of their ions are the same."""
