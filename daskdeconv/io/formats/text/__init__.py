"""Columns of numbers, as instruments and spreadsheets save them."""
