"""Uncertain parameters: their distributions, reproducible draws, and tables of measured values."""
