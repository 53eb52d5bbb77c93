"""Sweeps: many runs on one cluster, with a table and a plot."""
