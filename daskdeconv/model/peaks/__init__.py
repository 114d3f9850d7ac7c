"""Finding the peaks of one spectrum, each with its own apex, width and tail."""
