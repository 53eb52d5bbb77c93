"""A CVXPY statement compiled once into arrays, and the check of its certificates."""
