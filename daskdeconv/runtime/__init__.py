"""Clusters, block planning, resumable writes and progress."""
