import pytest

from tmu_fem import read_samples

TIMES, VALUES = [0, 0.5, 1.25], [1.5, -0.002, 3000]
PLAIN = "t,f\n0,1.5\n0.5,-0.002\n1.25,3000\n"


def read(tmp_path, content, **options):
    path = tmp_path / "record.txt"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    record = read_samples(path, **options)
    return record.times.tolist(), record.values.tolist()


@pytest.mark.parametrize(
    "content",
    [
        PLAIN,
        PLAIN[4:],
        PLAIN.replace(",", ";"),
        PLAIN.replace(",", "\t"),
        PLAIN.replace(",", "\t\t"),
        PLAIN.replace(",", " ,  "),
        PLAIN.replace(",", "    "),
        PLAIN.replace(",", ";").replace(".", ","),
        PLAIN.replace(",", "\t").replace(".", ","),
        PLAIN.replace(",", " ").replace(".", ","),
        PLAIN.replace("\n", "\r\n"),
        PLAIN.replace("\n", "\r"),
        PLAIN.replace("\n", ",,\n,,\n"),
        PLAIN.replace("-", "\u2212"),
        PLAIN[4:].encode("utf-8-sig"),
        PLAIN.encode("utf-16"),
        PLAIN.encode("utf-16-be"),
        ("Zeit (µs);Stoß – °C\n" + PLAIN[4:].replace(",", ";")).encode("cp1252"),
        "Shake table, run 3, 12 May 2024\nRate,100\n\n" + PLAIN,
        "1940 El Centro 270\n" + PLAIN[4:].replace(",", " "),
        "# t, f\n0,1.5  # start\n% pause\n\n0.5,-0.002\n! 1,2\n1.25,3000",
        " 0.0D+00  0.15D+01\n 5.0d-1 -0.2-002\n 1.25E0 .3E+4",
        '"t","f"\n"0","1,5"\n"0,5","-0,002"\n"1,25","3.000,0"',
        "sep=;\n;t;f\n;0;1,5\n;0,5;-0,002\n;1,25;3 000",
        "Accel (g) Time (s)\n1.5 0\n-0.002 0.5\n3000 1.25",
        "Sekunden;T [C]\n" + PLAIN[4:].replace(",", ";"),
        "0.0D+00 0.15D+01\n5.0D-01-2.0D-03\n1.25 3000",
        "f,time\n1.5,0\n-0.002,0.5\n3000,1.25",
        "t,f,note\n0,1.5,start\n0.5,-0.002,\n1.25,3000,end",
    ],
)
def test_files_as_people_save_them(tmp_path, content):
    assert read(tmp_path, content) == (TIMES, VALUES)


@pytest.mark.parametrize("columns", [(1, 3), ("time (s)", "Y"), (1, "y")])
def test_choice_of_columns(tmp_path, columns):
    content = ",time (s),x,y\n0,0,9,1.5\n1,0.5,,-0.002\n2,1.25,9,3000\n"
    assert read(tmp_path, content, columns=columns) == (TIMES, VALUES)


def test_a_named_decimal_mark_settles_the_doubt(tmp_path):
    assert read(tmp_path, "0\t1,250\n1\t2,500", decimal=",")[1] == [1.25, 2.5]
    assert read(tmp_path, "0\t1,250\n1\t2,500", decimal=".")[1] == [1250, 2500]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("t,f\n0,1\n1,\n2,3", "line 3: the value is missing"),
        ("t,f\n0,\n1,2\n2,3", "line 2: the value is missing"),
        ("t,f\n0,NaN\n1,2\n2,3", "line 2: the value 'NaN'"),
        ("t,f\n#DIV/0!,1\n1,2\n2,3", "line 2: the time '#DIV/0!'"),
        ("inf,1\n1,2\n2,3", "line 1: the time 'inf'"),
        ("0,1\n1,#N/A\n2,3", "line 2: the value '#N/A'"),
        ("0,1\n1,2\n2,3\n3,4x", "line 4: the value '4x'"),
        ("0,1\n1,1e999", "line 2: '1e999' is too large"),
        ("0,1\n\n2,2\n1,3", "line 4: times must increase"),
        ("0,1\n0,2", "line 2: times must increase"),
        ("0.0 1 5\n0.1 2\n0.2 3 7", "line 2 is ambiguous"),
        ("0,5,1,5\n1,5,2,5", "line 1: the columns are ambiguous"),
        (",time,f\n0,0.0,5\n1,0.1,6", "line 2: the columns are ambiguous"),
        ("n,x,y\n100,0.0,5\n101,0.1,6", "line 2: the columns are ambiguous"),
        ("t,f\n0,NaN\n1,NaN\n2,3\n3,4", "line 2: the value 'NaN'"),
        ("0\t1,250\n1\t2,500", "line 1: '1,250' is ambiguous"),
        ("0;1.5\n1;2,5", "line 2: .* ambiguous"),
        ("t,f\n0.0,1 g\n0.5,2 g", "line 3: the value '2 g' is not"),
        ("t,f\n0.0,\n0.5,", "line 3: the value is missing"),
        ("t,f\n0,1", "only sample"),
        ("", "no line holds"),
        (b"PK\x03\x04\x14\x00\x06\xff\xfe 1,2", "not a text file"),
    ],
)
def test_doubt_is_reported_with_the_line(tmp_path, content, cause):
    with pytest.raises(ValueError, match=cause):
        read(tmp_path, content)
