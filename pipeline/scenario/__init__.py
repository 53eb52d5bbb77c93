"""Scenario theory: sample sizes, bounds on the risk, and the sequential algorithm."""
