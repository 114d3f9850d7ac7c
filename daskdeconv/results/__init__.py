"""A result as reports and exports read it: its groups, its pixels, and the words for its numbers."""
