"""The target of a run: what it may hold, who is writing it, and what is left to write."""
