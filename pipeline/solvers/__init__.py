"""Solvers behind one protocol, and the working-set method that drives them."""
