"""The distance between two wave solutions on any number of ranks."""

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem import petsc


def relative_distance(sol, other, stiffness, count=60):
    """Return it in the energy norm, with the L² mass, from the midpoints of equal steps."""
    v, u = stiffness.arguments()
    K, M = (petsc.assemble_matrix(fem.form(a)) for a in (stiffness, ufl.inner(u, v) * ufl.dx))
    squares = np.zeros(2)
    for A, ours, theirs in ((K, sol, other), (M, sol.derivative, other.derivative)):
        A.assemble()
        for t in sol.nodes[-1] * (np.arange(count) + 0.5) / count:
            miss, exact = ours(t), theirs(t)
            miss.x.array[:] -= exact.x.array
            squares += [f.x.petsc_vec.dot(A @ f.x.petsc_vec) for f in (miss, exact)]
        A.destroy()
    return np.sqrt(squares[0] / squares[1])
