"""Distributed matrices, vectors and linear solvers."""
