"""Each pixel's mass error: its drift against the other pixels, and the error of all against lock masses."""
