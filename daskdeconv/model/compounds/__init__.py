"""From features to compounds: isotope patterns, the envelopes that an image shows, and their amounts."""
