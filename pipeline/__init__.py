"""Scenario optimisation with certificates."""
