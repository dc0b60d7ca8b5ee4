"""Ratios to peers, measured in one run. `make bench` runs them all."""

from mpi4py import MPI  # noqa: F401  (the DOLFINx wheel needs it first)
