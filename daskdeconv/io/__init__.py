"""One reader or writer per format, and the layout of the store."""
