"""PEER and SMC records, and bare values. All files are made up here."""

import numpy as np
import pytest

from tmu_fem import read_samples
from tmu_fem.cli import main

VALUES = [(-1) ** (k // 2) * (k + 1) * 10.0 ** -(k % 4) for k in range(19)]
RAMP = [0.001 * k for k in range(1, 20)]  # any two columns of it would pass for a table
TITLES = "PEER NGA STRONG MOTION DATABASE RECORD\nNowhere, 1/2/2003, Dam, 90\nACCELERATION IN G\n"
NEW, OLD = "NPTS=     19, DT=   .0200 SEC", "   19    0.0200    NPTS, DT"


def block(values, per_line, write):
    words = list(map(write, values))
    return "".join("".join(words[i : i + per_line]) + "\n" for i in range(0, len(words), per_line))


def peer(header=NEW, values=VALUES, write="{:15.7E}".format):
    return f"{TITLES}{header}\n{block(values, 5, write)}"


def narrow(value):
    """Fortran's 1PE10.4E1, which leaves no room between a number and a minus sign."""
    return f"{value:11.4E}".replace("E+0", "E+").replace("E-0", "E-")


def smc(values=VALUES, rate=50.0, wide=False, write=narrow, title="2 CORRECTED ACCELEROGRAM"):
    integers, reals = [-32768] * 48, [1.7e38] * 50
    integers[15:17], reals[1] = [2, len(values)], rate
    integers[46] = 8 if wide else -32768
    header = block(integers, 8, "{:10d}".format) + block(reals, 5, "{:15.7E}".format)
    data = block(values, 5, "{:14.7E}".format) if wide else block(values, 8, write)
    return f"{title}\n" + "*\n" * 10 + header + "| 1.0 2.0\n| NPTS= 7, DT= .5 SEC\n" + data


@pytest.fixture
def read(tmp_path):
    def write_and_read(content, name="record.txt", **options):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_samples(tmp_path / name, **options)

    return write_and_read


RECORDS = {
    "new header": peer(),
    "old header": peer(OLD),
    "lower case": peer("NPTS= 19, dt= 2.0E-02"),
    "step first": peer("DT= 20 MSEC, NPTS= 19,"),
    "more titles": "rotated by 30.0\n1 2\n" + peer(OLD),
    "touching": peer(write="{:14.7E}".format),
    "fixed point": peer(write="{:10.5f}".format) + "*** End Data ***\n",
    "padded": peer(values=[*VALUES, 0]),
    "double-spaced": peer().replace("\n", "\r\r\n"),
    "utf-16": peer().encode("utf-16"),
    "no line end": peer().rstrip(),
    "smc": smc(),
    "smc wide": smc(wide=True),
    "smc untitled": smc(title="*"),
    "smc double-spaced": smc().replace("\n", "\r\r\n"),
    "smc with NUL": smc().replace("*", "AB\0\0", 1) + "\0" * 80 + "\r\n",
}


@pytest.mark.parametrize("dt", [None, 0.02])
@pytest.mark.parametrize("kind", RECORDS)
def test_a_header_gives_the_times(read, kind, dt):
    record = read(RECORDS[kind], dt=dt)
    assert record.values == pytest.approx(VALUES, rel=1e-14)
    assert record.times == pytest.approx(np.linspace(0, 0.36, 19), rel=1e-14)


def test_smc_values_that_touch_without_a_sign(read):
    assert read(smc(RAMP, write="{:10.4E}".format)).values == pytest.approx(RAMP, rel=1e-14)


@pytest.mark.parametrize("uncounted", ["", block([9, 9], 8, narrow)])
def test_uneven_smc_samples_are_pairs(read, uncounted):
    record = read(smc([0, -1, 0.25, 2, 0.3, -3, 1, 4, 1.5, 5], rate=1.7e38) + uncounted)
    assert record.times.tolist() == [0, 0.25, 0.3, 1, 1.5]
    assert record.values.tolist() == [-1, 2, -3, 4, 5]


@pytest.mark.parametrize(
    "whole",
    [peer(values=RAMP), peer(OLD), peer(write="{:10.5f}".format), smc(RAMP), smc(wide=True)],
    ids=["new", "old", "fixed point", "smc", "smc wide"],
)
def test_a_record_cut_anywhere_is_refused(read, whole):
    for length in [*range(0, len(whole) - 40, 23), *range(len(whole) - 40, len(whole) - 1)]:
        with pytest.raises(ValueError, match="cut short" if length > len(whole) - 99 else None):
            read(whole[:length])


@pytest.mark.parametrize(
    ("row", "dt"), [("{1:.6e}\n", 0.1), ("{1:.4f} ", 0.1), ("{},{:.4f}\n", None)]
)
def test_a_cut_last_number_is_refused_without_a_header(read, row, dt):
    whole = "".join(row.format(*pair) for pair in enumerate(2 * VALUES)).rstrip()
    assert read(whole, dt=dt).values == pytest.approx(2 * VALUES)
    for lost in range(1, 6):
        with pytest.raises(ValueError, match="cut short|not a number"):
            read(whole[:-lost], dt=dt)


def test_a_table_that_kept_the_peer_header_is_a_table(read):
    table = "".join(f"{1 + 0.02 * k:.2f} {value}\n" for k, value in enumerate(VALUES))
    record = read(f"{TITLES}{NEW}\n{table}", name="converted.AT2")
    assert record.values.tolist() == VALUES and record.times[0] == 1


@pytest.mark.parametrize(
    ("content", "options"),
    [
        ("0\n0.25\n-0.5\n0.125\n3", {}),
        ("Run 3, north\naccel (g)\n\n0\n0.25\n# pause\n-0.5\n0.125\n3\n\n", {}),
        ("5 points at 0.01 s\n0 0.25\n-0.5 0.125\n3\n", {}),
        ("0\r\r\n0.25\r\r\n-0.5\r\r\n0.125\r\r\n3\r\r\n", {}),
        ("0, 0.25, -0.5,\n0.125, 3\n", {}),
        ("0\t0.25\t-0.5\t0.125\t3", {}),
        ("0.0D0 2.5D-1-5.0D-1\n1.25D-1 3.0D0\n", {}),
        ("0\n0,25\n-0,5\n0,125\n3\n", {}),
        ("0;0,25;-0,5\n0,125;3\n", {}),
        ("x,y\n9,0\n9,0.25\n,-0.5\n9,0.125\n9,3\n", {"columns": "y"}),
        ("7 0\n8 0.25\n9 -0.5\n10 0.125\n11 3\n", {"columns": [1]}),
        ("at;a\n1 May;0\n2 May;0,25\n3 May;-0,5\n4 May;0,125\n5 May;3\n", {"columns": 1}),
    ],
)
def test_bare_values(read, content, options):
    record = read(content, dt=0.5, **options)
    assert record.values.tolist() == [0, 0.25, -0.5, 0.125, 3]
    assert record.times.tolist() == [0, 0.5, 1, 1.5, 2]


def test_options_settle_what_a_comma_is(read):
    assert read("1,5\n-2,5\n", dt=1, decimal=",").values.tolist() == [1.5, -2.5]
    assert read("1,5\n-2,5\n", dt=1, delimiter=",").values.tolist() == [1, 5, -2, 5]


@pytest.mark.parametrize(
    ("content", "options", "cause"),
    [
        (peer(), {"dt": 0.01}, "its own times"),
        (peer(values=RAMP), {"columns": (0, 1)}, "has no columns"),
        (peer(values=[*VALUES, 1]), {}, "announces 19 values, but the file holds 20"),
        (peer() + peer(), {}, "line 9: the value 'PEER'"),
        (peer()[:-5] + "\n", {}, "cut short in its last number"),
        (peer("NPTS= 19, DT= 0.0 SEC"), {}, "DT must be > 0"),
        (peer("NPTS= 19, DT= SEC", RAMP), {}, "no header gives"),
        (block(RAMP[:15], 5, "{:15.7E}".format), {"name": "a.AT2"}, "no header gives"),
        (smc(title="5 RESPONSE SPECTRA"), {}, "no record in time"),
        ("2 CORRECTED ACCELEROGRAM\n*\n2003 1 2", {"dt": 1}, "SMC header is cut short"),
        (smc(rate=0), {}, "rate .* must be > 0"),
        (smc(VALUES[:18], rate=1.7e38), {}, "line 30: times must increase"),
        (smc().replace("    -32768", "", 1), {"dt": 1}, "SMC header is cut short or damaged"),
        (smc().replace(narrow(VALUES[0]), "*" * 10), {}, r"line 30: the value '\*"),
        ("1\n2\n3\n", {}, "bare values need dt="),
        ("1\n2\n", {"dt": 0}, "dt must be > 0"),
        ("1\n2\n", {"dt": 1, "columns": (0, 1)}, "value column alone"),
        ("1\n", {"dt": 1}, "only sample"),
        ("title\n", {"dt": 1}, "no line holds"),
        ("a\nNaN\n2\n3\n", {"dt": 1}, "line 2: the value 'NaN'"),
        ("s,a\nDam,NaN\nDam,2\nDam,3\n", {"dt": 1, "columns": "a"}, "line 2: the value 'NaN'"),
        ("s,a\nDam,2\nDam,3\nTotal,5\n", {"dt": 1, "columns": "a"}, "line 4 is a 'Total' row"),
        ('a\n""\n2\n3\n', {"dt": 1}, "line 2: the value is missing"),
        ("a\nabout 1.50\n2.25\n3.25\n", {"dt": 1}, "line 2 may be a value"),
        ("1.5x\n2\n3\n", {"dt": 1}, "line 1: the value '1.5x'"),
        ("1\n2\n\n4\n5\n", {"dt": 1}, "line 3: the value is missing"),
        ("1.5,,3\n4,5,6\n", {"dt": 1}, "line 1: the value is missing"),
        ("a,b\n1.5,\n2,3\n4,5\n", {"dt": 1, "columns": 1}, "line 2"),
        ("1 2 3\n4 6\n7 8 9\n", {"dt": 1}, "line 2 has 2 fields"),
        ("1,5\n2,5\n", {"dt": 1}, "one value or two"),
        ("0 5\n0.1 3\n", {"dt": 0.1}, "column 0 seems to hold times"),
        ("5 0\n3 0.2\n4 0.4\n", {"dt": 0.1}, "column 1 seems to hold times"),
        ("x y\n5 1\n3 7\n4 2\n", {"dt": 0.1}, "choose one with columns="),
    ],
    ids=lambda value: value[-25:] if isinstance(value, str) else "",
)
def test_doubt_is_refused_by_name(read, content, options, cause):
    with pytest.raises(ValueError, match=cause):
        read(content, **options)


@pytest.mark.parametrize(
    ("content", "flags"),
    [
        (peer(values=RAMP), ""),
        (smc(RAMP), ""),
        (block(RAMP, 1, str), "--dt 0.02"),
        ("a b\n" + block(RAMP, 1, "7 {}".format), "--dt 2e-2 --columns b"),
    ],
    ids=["peer", "smc", "bare", "column"],
)
def test_the_command_line_solves_each_format(tmp_path, capsys, content, flags):
    (tmp_path / "f").write_text(content)
    assert main(["solve", "--file", str(tmp_path / "f"), "--mu", "0", *flags.split()]) == 0
    end = float(capsys.readouterr().out.split("u(T) = ")[1])
    assert end == pytest.approx(0.001 * 0.36**2 / 2 + 0.05 * 0.36**3 / 6, rel=1e-9)


def test_the_command_line_names_its_own_flag(tmp_path, capsys):
    (tmp_path / "f").write_text("1\n2\n3\n")
    assert main(["solve", "--file", str(tmp_path / "f"), "--mu", "0"]) == 1
    assert "bare values need --dt" in capsys.readouterr().err
