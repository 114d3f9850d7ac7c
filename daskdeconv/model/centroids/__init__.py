"""Peaks that the instrument has already picked: how far they scatter, and which of them are one ion."""
