"""DOLFINx after 0.11, by stand-ins for what its main branch has changed."""

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
from dolfinx import fem, mesh

from tmu_fem import WaveProblem, solve_ode
from tmu_fem.runtime import toolchain

WARNING = "tmu_fem is tested with DOLFINx 0.11, and this is"


def test_a_topology_is_made_from_arrays_that_need_no_conversion(monkeypatch):
    create, calls = dolfinx.cpp.mesh.create_topology, []

    def strict(comm, types, cells, index, owners, boundary, threads):
        arrays = [*cells, *index, *owners, boundary]
        assert all(a.ndim == 1 and a.flags.c_contiguous for a in arrays) and threads >= 1
        calls.append([a.dtype for a in arrays])
        return create(comm, types, cells, index, owners, boundary, threads)

    monkeypatch.setattr(dolfinx.cpp.mesh, "create_topology", strict)
    sol = solve_ode(1.0, mu=4.0, T=1, tol=1e-9, degree=6)
    assert sol.function.x.array.max() == pytest.approx((1 - np.cos(2)) / 4, rel=1e-8)
    assert calls and all(call == [np.int64, np.int64, np.int32, np.int64] for call in calls)


def test_a_condition_may_give_its_space_as_a_python_object(monkeypatch):
    line = mesh.create_unit_interval(MPI.COMM_WORLD, 2)
    V, other = (fem.functionspace(line, ("Lagrange", degree)) for degree in (1, 2))
    own, foreign = (fem.dirichletbc(0.0, np.zeros(1, np.int32), W) for W in (V, other))
    wrapped = property(lambda bc: V if bc is own else other)
    monkeypatch.setattr(fem.DirichletBC, "function_space", wrapped)
    assert list(WaveProblem(V, T=1, bcs=[own]).bcs) == [own]
    with pytest.raises(ValueError, match="on another space"):
        WaveProblem(V, T=1, bcs=[foreign])


@pytest.mark.parametrize(
    ("version", "refused", "warned"),
    [
        ("0.9.0", True, False),
        ("0.10.0.post5", True, False),
        ("0.11.1", False, False),
        ("0.12.0.dev0", False, True),
        ("0.100.0", False, True),
        ("1.0rc1", False, True),
    ],
)
def test_only_an_older_version_is_refused(monkeypatch, recwarn, version, refused, warned):
    monkeypatch.setattr(dolfinx, "__version__", version)
    toolchain.warn_if_newer()
    assert (toolchain.complaint() is not None) == refused
    assert [f"{WARNING} {version}" in str(each.message) for each in recwarn] == [True] * warned


def test_the_import_warns_once_on_two_ranks_and_the_solve_goes_on(python):
    code = (
        "from mpi4py import MPI; import dolfinx; dolfinx.__version__ = '0.12.0.dev0'\n"
        "from tmu_fem import solve_ode\n"
        "print(f'{solve_ode(2.0, mu=0, T=3, tol=1e-8, degree=2)(3):.6f}')"
    )
    run = python("-W", "default::UserWarning", "-c", code, ranks=2)
    assert run.returncode == 0 and run.stdout.count("9.000000") == 2
    assert run.stderr.count(WARNING) == run.stderr.count(f"<string>:2: UserWarning: {WARNING}") == 1
