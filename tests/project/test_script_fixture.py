"""The ranks that the tests share must not hide a failure."""

import pytest

SCRIPT = """
import sys
from mpi4py import MPI

print(MPI.COMM_WORLD.allreduce(1))
assert sys.argv[1] != str(MPI.COMM_WORLD.rank), "only here"
"""


def test_a_failure_on_the_last_rank_after_the_first_has_finished_is_seen(script, tmp_path):
    path = tmp_path / "script.py"
    path.write_text(SCRIPT)
    assert script(path, "none", ranks=2) == "2\n"
    with pytest.raises(AssertionError, match="(?s)script.py failed.*only here"):
        script(path, "1", ranks=2)
