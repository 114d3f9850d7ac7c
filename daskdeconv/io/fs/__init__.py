"""Paths, URLs and the bytes behind them."""
