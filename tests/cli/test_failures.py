"""Exit statuses and messages, when the input, a file or the installation is wrong."""

import resource

import pytest

from tmu_fem.cli import main, output


@pytest.mark.parametrize(
    ("words", "status", "cause"),
    [
        ("solve --load 1 --mu -1 --T 1", 1, "mu must be >= 0"),
        ("solve --load 1 --mu 1", 1, "--T"),
        ("solve --file none.csv --mu 1", 1, "none.csv"),
        ("solve --file a.csv --mu 1 --csv a.csv", 1, "also the input"),
        ("solve --load 1 --mu 1 --T 1 --tol 1e-19 --degree 10", 3, "was not met"),
        ("solve --load 1 --mu 1 --T 1 --scale nan", 1, "--scale must be finite"),
        ("solve --load 1 --mu 1 --T 1 --breaks inf", 1, "breaks must be finite"),
        ("solve --file a.csv --mu 1 --delimiter 5", 1, "delimiter cannot be"),
        ("solve --file a.csv --mu 1 --encoding hex", 1, "encoding must"),
        ("paper --csv no/t.csv", 1, "does not exist"),
        ("paper --plot f.doc", 1, ".png"),
        ("convergence --exact t>0.5", 1, "jumps at t = 0.5"),
    ],
)
def test_failures_have_a_status(words, status, cause, capsys):
    assert main(words.split()) == status
    message = capsys.readouterr().err
    assert cause in message and message.count("\n") == 1


def test_a_failed_write_keeps_every_good_file(tmp_path):
    def fail(path):
        path.write_text("half")
        raise OSError("disk full")

    for name in "ab":
        (tmp_path / name).write_text("good")
    with pytest.raises(OSError, match="disk full"):
        output.save((tmp_path / "a", lambda path: path.write_text("new")), (tmp_path / "b", fail))
    assert [path.read_text() for path in tmp_path.iterdir()] == ["good", "good"]


@pytest.mark.parametrize(
    ("dolfinx", "cause"),
    [
        ("raise ImportError('No module named dolfinx')", "could not be imported"),
        ("__version__ = '0.9.0'", "DOLFINx 0.9.0 is not supported"),
        ("from numpy import complex128 as default_scalar_type; __version__='0.11.0'", "complex128"),
    ],
)
def test_a_wrong_dolfinx_gives_one_message(python, tmp_path, dolfinx, cause):
    (tmp_path / "dolfinx.py").write_text(dolfinx)
    run = python("-m", "tmu_fem", "paper", path=[tmp_path])
    assert run.returncode == 1 and "Traceback" not in run.stderr
    assert all(word in run.stderr for word in (cause, "docker", "conda", "[binary]"))
    assert cause in python("-c", "from tmu_fem import solve_ode", path=[tmp_path]).stderr


def test_a_closed_pipe_is_one_line_and_no_crash(python):
    code = (
        "import os; from tmu_fem.cli import main; r, w = os.pipe(); os.close(r); os.dup2(w, 1); "
        "os._exit(main('solve --load 1 --mu 1 --T 1'.split()))"
    )
    run = python("-u", "-c", code)
    assert (run.returncode, run.stderr) == (1, "tmu-fem: error: [Errno 32] Broken pipe\n")


@pytest.mark.parametrize("name", ["u.csv", "u.png", "u.jpg", "u.pdf", "u.svg"])
@pytest.mark.usefixtures("rough_pictures")
def test_a_file_that_runs_out_of_room_is_named_and_kept(tmp_path, capsys, name):
    words = f"solve --load 1 --mu 1 --T 1 --points 99 --{'csv' if 'csv' in name else 'plot'} {name}"
    assert main(words.split()) == 0
    whole, limits = (tmp_path / name).read_bytes(), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (len(whole) - 100, limits[1]))
    try:
        status = main(words.split())
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    message = capsys.readouterr().err
    assert status == 1 and f"File too large: '{tmp_path.resolve() / name}'" in message
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [whole]


def test_a_name_may_start_with_a_minus_sign(tmp_path):
    assert main(["solve", "--load", "1", "--mu", "1", "--T", "1", "--csv", "-u.csv"]) == 0
    assert [path.name for path in tmp_path.iterdir()] == ["-u.csv"]
