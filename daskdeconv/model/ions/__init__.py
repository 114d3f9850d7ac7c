"""From the peaks of pixels to the ions of an image."""
