"""Files of many blocks: their memory, and faults far from their start."""

import tracemalloc

import numpy as np
import pytest

from tests.loads.test_records import block, peer, smc
from tmu_fem import read_samples
from tmu_fem.loads.files import lines

COUNT = 12_000
DIGITS = np.random.default_rng(0).integers(0, 10, COUNT).tolist()


def table(row):
    return "".join(row.format(*pair) for pair in enumerate(DIGITS))


@pytest.fixture
def path(tmp_path, monkeypatch):
    monkeypatch.setattr(lines, "_BLOCK", 512)  # so that a small file stands for a large one
    return tmp_path / "record"


FILES = {
    "short rows": (lambda: "t,f (波)\n" + table("{},{}\n"), {}),
    "quoted": (lambda: table('"{},0";"{},00"\r\n'), {}),
    "comments": (lambda: table("{} {} # a\n"), {}),
    "digits": (lambda: table("{1}\n"), {"dt": 1}),
    "two to a line": (lambda: block(DIGITS, 2, "{} ".format), {"dt": 1}),
    "one line": (lambda: table("{1} "), {"dt": 1}),
    "one line of commas": (lambda: table("{1}.0,"), {"dt": 1}),
    "two long lines": (lambda: block(DIGITS, COUNT // 2 + 1, "{};".format), {"dt": 1}),
    "a column": (lambda: table("7;{1}\n"), {"dt": 1, "columns": 1}),
    "peer": (lambda: peer(f"NPTS= {COUNT}, DT= 1.0", DIGITS, "{:4.1f}".format), {}),
    "smc": (lambda: smc(DIGITS, rate=1.0), {}),
}


@pytest.mark.parametrize("kind", FILES)
def test_a_record_takes_at_most_8_times_its_size(path, kind):
    content, options = FILES[kind]
    path.write_text(content(), "utf-8")
    read_samples(path, **options)  # patterns and codecs are loaded once
    tracemalloc.start()
    try:
        record = read_samples(path, **options)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert record.values.tolist() == DIGITS and record.times.tolist() == list(range(COUNT))
    assert peak < 8 * path.stat().st_size + 2**17


@pytest.mark.parametrize(
    ("row", "fault", "dt", "cause"),
    [
        ("{},{}\n", "5,1\n", None, "line 901: times must increase"),
        ("{},{}\n", "900,\n", None, "line 901: the value is missing"),
        ("{},{}\n", "900,1e999\n", None, "line 901: '1e999' is too large"),
        ("{};{}.5\n", "900;1,5\n", None, "line 901: .* ambiguous together"),
        ("{1}\n", "\n", 1, "line 901: the value is missing"),
        ("{1} 1 1\n", "1 1\n", 1, "line 901 has 2 fields"),
        ("{1};", ";", 1, "line 1: the value is missing"),
    ],
)
def test_a_late_fault_has_its_line(path, row, fault, dt, cause):
    path.write_text("".join(fault if i == 900 else row.format(i, DIGITS[i]) for i in range(1000)))
    with pytest.raises(ValueError, match=cause):
        read_samples(path, dt=dt)


def test_the_last_line_may_settle_the_decimal_mark(path):
    path.write_text("".join(f"{i};1.250\n" for i in range(999)) + "999;1.250,5\n")
    assert read_samples(path).values.tolist() == [1250] * 999 + [1250.5]
