import importlib
import re

import jax
import numpy as np
import pytest

import jdpp

pytestmark = pytest.mark.filterwarnings("error")

POINTS = [[0.5, -1.25], [1200.0, 0.003], [7.0, 4.5]]
CSV = "x,y\n0.5,-1.25\n1200,0.003\n7,4.5\n"

WRITERS = {
    "plain": CSV,
    "no header": CSV[4:],
    "R write.csv": '"","x","y"\n"1",0.5,-1.25\n"2",1200,3e-03\n"3",7,4.5\n',
    "R write.csv2": '"";"x";"y"\n"1";0,5;-1,25\n"2";1200;0,003\n"3";7;4,5\n',
    "R write.table": '"a" "b"\n"1" 0.5 -1.25\n"4" 1200 0.003\n"9" 7 4.5\n',
    "R write.table, decimal commas": '"a" "b"\n"1" 0,5 -1,25\n"2" 1200 0,003\n"3" 7 4,5\n',
    "R write.table, no quotes": "a b\n1 0.5 -1.25\n2 1200 0.003\n3 7 4.5\n",
    "R without column names": '"1",0.5,-1.25\n"2",1200,0.003\n"3",7,4.5\n',
    "R, read and written again": '"","X","x","y"\n"1",1,0.5,-1.25\n"2",2,1200,0.003\n"3",3,7,4.5\n',
    "pandas": ",east,north\n0,0.5,-1.25\n5,1200.0,0.003\n2,7.0,4.5\n",
    "pandas, unnamed columns": ",0,1\n0,0.5,-1.25\n1,1200.0,0.003\n2,7.0,4.5\n",
    "pandas, read and written again": ",Unnamed: 0,a,b\n0,0,0.5,-1.25\n1,1,1200.0,0.003\n2,2,7.0,4.5\n",
    "numpy.savetxt": "# x y\n5.000e-01 -1.250e+00\n1.200e+03 3.000e-03\n7.000e+00 4.500e+00\n",
    "aligned": "     x      y\n   0.5  -1.25\n  1200  0.003\n     7    4.5",
    "tabs and decimal commas": "x\ty\n0,5\t−1,25\n1.200\t0,003\n7\t4,5\n",
    "spaces and decimal commas": "0,5 -1,25\n1200 0,003\n7 4,5\n",
    "quoted decimal commas": 'x,y\n"0,5","-1,25"\n1200,"0,003"\n7,"4,5"\n',
    "thousands": 'x,y\n0.5,-1.25\n"1,200.0",0.003\n7,4.5\n',
    "spaces after commas": CSV.replace(",", ", "),
    "spreadsheet": "sep=;\nNests, by hand;;\n;;\nx;y;\n0,5;-1,25;\n;;\n1 200;0,003;\n7;4,5;\n;;\n",
    "caption without header": "Nests\n" + CSV[4:],
    "blank lines": "\n" + CSV.replace("\n", "\n \n"),
    "columns out of order": "y,height,x\n-1.25,3,0.5\n0.003,4,1200\n4.5,5,7\n",
    "numeric marks": "lon,lat,marks\n0.5,-1.25,1\n1200,0.003,1\n7,4.5,2\n",
    "numpy.savetxt, with other columns": "# height,x,y\n3,0.5,-1.25\n4,1200,0.003\n5,7,4.5\n",
}


@pytest.fixture
def read(tmp_path):
    def write_and_read(content, **options):
        path = tmp_path / "points.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return jdpp.read_points(path, **options)

    return write_and_read


@pytest.mark.parametrize("writer", WRITERS)
def test_every_writer_in_every_encoding_and_line_end(read, writer):
    for end in ("\n", "\r\n", "\r"):
        content = WRITERS[writer].replace("\n", end)
        for encoding, option in (("utf-8", None), ("utf-8-sig", None), ("utf-16", "utf-16"), ("utf-16-be",) * 2):
            points = read(content.encode(encoding), encoding=option)
            assert points.dtype == np.float64 and points.tolist() == POINTS


@pytest.mark.parametrize("seed", range(20))
def test_random_tables_keep_every_digit(read, seed):
    rng = np.random.default_rng(seed)
    points = rng.normal(size=(rng.integers(1, 9), rng.integers(1, 4))) * 10.0 ** rng.integers(-20, 20)
    delimiter, decimal = [",.", ";,", ";.", "\t,", " ."][seed % 5]
    lines = [delimiter.join(repr(x).replace(".", decimal) for x in row) for row in points.tolist()]
    if points.shape[1] == 1 and decimal == ",":
        np.testing.assert_array_equal(read("\n".join(lines), decimal=","), points)
    else:
        np.testing.assert_array_equal(read("\n".join(lines)), points)


def test_marks(read):
    points, marks = read('"","x","y","marks"\n"1",348,673,"Messor, ""big"""\n"2",431,663,"Cata"\n', marks=True)
    assert points.tolist() == [[348, 673], [431, 663]] and marks.tolist() == ['Messor, "big"', "Cata"]
    np.testing.assert_array_equal(read("x;y;size\n1,5;2;0,5\n3;4;NA\n", marks=True)[1], [0.5, np.nan])
    assert read("x,y,kind\n1,2,M\u00e9\n3,4,Me\u0301\n", marks=True)[1].tolist() == ["M\u00e9"] * 2
    points, marks = read("0.5,2,1\n3,4,0\n", marks=-1)
    assert points.tolist() == [[0.5, 2], [3, 4]] and marks.tolist() == [1, 0] and marks.dtype == np.int64


def test_a_pattern_without_points(read):
    assert read('"","x","y"\n').shape == (0, 2)


def test_a_code_page_needs_its_name(read):
    content = "x,y,espèce\n0.5,2,Méssor\n".encode("cp1252")
    for data in (content, CSV.encode("utf-16"), CSV.encode("utf-16-le")):
        with pytest.raises(ValueError, match="encoding="):
            read(data)
    assert read(content, marks="espèce", encoding="cp1252")[1].tolist() == ["Méssor"]


@pytest.mark.parametrize(
    ("content", "option", "expected"),
    [
        ("0,5\n1,25\n", {"decimal": ","}, [[0.5], [1.25]]),
        ("3,5\n1,25\n", {"delimiter": ","}, [[3, 5], [1, 25]]),
        ("x\ty\n1,234\t5\n", {"decimal": "."}, [[1234, 5]]),
        ("x;y\n1.234;5\n", {"decimal": "."}, [[1.234, 5]]),
        ("0,0.5,0.1\n1,0.2,0.3\n", {"columns": [1, 2]}, [[0.5, 0.1], [0.2, 0.3]]),
        ("0,1\n0.5,0.25\n", {"header": True}, [[0.5, 0.25]]),
        ("0,1\n0.5,0.25\n", {"header": False}, [[0, 1], [0.5, 0.25]]),
    ],
)
def test_an_ambiguity_names_the_option_that_settles_it(read, content, option, expected):
    with pytest.raises(ValueError, match=f"ambiguous.*{next(iter(option))}="):
        read(content)
    assert read(content, **option).tolist() == expected


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("", {}, "empty"),
        ("x,y\n1.5,2\nNA,3\n", {}, "Line 3: a value is missing"),
        ("NA,NA\n1.5,2\n", {}, "Line 1: a value is missing"),
        ("1.5,2\n3,o.4\n5,6\n", {}, "Line 2: 'o.4' is not a finite number"),
        ("x,y\n1e999,2\n", {}, "not a finite number"),
        ("x,y\n1.5,2\n3\n5,6\n", {}, "Line 3 has 1 cells"),
        ("x,y\n0,5,0,25\n", {}, "2 names.*4 columns"),
        ("x;y\n0,5;0.25\n", {}, "decimal comma.*decimal point"),
        ('x,y,m\n1,2,"a\n', {}, "quote"),
        ("a,b\nc,d\n", {}, "No column holds numbers"),
        (CSV, {"marks": True}, "No column is left"),
        ("x,y,a,b\n1,2,c,d\n", {"marks": True}, r"\['a', 'b'\]"),
        (CSV, {"columns": ["x", "z"]}, "no column 'z'"),
        (b"PK\x03\x04...", {}, "workbook"),
    ],
)
def test_bad_files_name_the_cause(read, content, options, message):
    with pytest.raises(ValueError, match=f"points.csv.*{message}"):
        read(content, **options)


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("  x    y  on\n .25  .50\t1\n .75  .10\t0\n", [[0.25, 0.5], [0.75, 0.1]]),
        ("x y\ton\n.25 .50\t1\n.75 .10\t0\n", [[0.25, 0.5], [0.75, 0.1]]),
        ("x y on\n100 200\t1\n300 400\t0\n", [[100, 200], [300, 400]]),
        ("0.5\t2\n3 4\n5\t6\n", [[0.5, 2], [3, 4], [5, 6]]),
        ("x\ty\n1 200\t5\n3 400\t6\n", [[1200, 5], [3400, 6]]),
        ("x\ty\tname\n1\t2\tbig oak\n3\t4\told ash\n", [[1, 2], [3, 4]]),
        ("zip,latitude,longitude,town\n00601,40.5,-72.5,Alpha\n", [[-72.5, 40.5]]),
        ("year,decimalLatitude,decimalLongitude\n2019,40.5,-72.5\n", [[-72.5, 40.5]]),
        ("Lat (°),Long (°),depth,mag\n-20.4,181.6,562,4.8\n", [[181.6, -20.4]]),
        ("lon,lat,alt\n2.5,41.5,300\n", [[2.5, 41.5, 300]]),
        ("lon,lat,x,y\n2.5,41.5,7,8\n", [[7, 8]]),
        ("x,y,2019,2020\n1.5,2.5,30,31\n2.5,1.5,50,52\n", [[1.5, 2.5], [2.5, 1.5]]),
        ("x,y\n0,0\n1,0\n0,1\n1,1\n", [[0, 0], [1, 0], [0, 1], [1, 1]]),
    ],
)
def test_the_coordinates_are_found(read, content, expected):
    assert read(content).tolist() == expected


@pytest.mark.parametrize(
    ("content", "option", "expected"),
    [
        ("zip,a,b\n10001,0.5,2.5\n", {"columns": ["a", "b"]}, [[0.5, 2.5]]),
        ("00601,0.5,2.5\n", {"columns": [1, 2]}, [[0.5, 2.5]]),
        ("easting,northing,dbh\n0.5,2,30\n", {"columns": ["easting", "northing"]}, [[0.5, 2]]),
        ("gx,gy,rain,income\n0.5,2.5,3,4\n", {"columns": ["gx", "gy"]}, [[0.5, 2.5]]),
        ("northing,easting\n0.5,2\n", {"columns": ["easting", "northing"]}, [[2, 0.5]]),
        ("x,rain\n0.5,2\n", {"columns": ["x"]}, [[0.5]]),
        ("lat,lon\n41.5,2.5\n", {"columns": ["lon", "lat"]}, [[2.5, 41.5]]),
        ("0.5,2,big ant\n", {"columns": [0, 1]}, [[0.5, 2]]),
        ("6\n1.5 3\n4 17.5\n", {"skip": 1}, [[1.5, 3], [4, 17.5]]),
        ("from_lon,from_lat,to_lon,to_lat\n5,2,3,4\n", {"columns": ["from_lon", "from_lat"]}, [[5, 2]]),
    ],
)
def test_the_advice_works_as_written(read, content, option, expected):
    ((name, value),) = option.items()
    with pytest.raises(ValueError, match=re.escape(f"{name}={value!r}")):
        read(content)
    assert read(content, **option).tolist() == expected


@pytest.mark.parametrize("titles", ["site,lon,lat", "site,x,y"])
@pytest.mark.parametrize("gap", ["alpha,,", "alpha,NA,NA"])
def test_a_first_row_with_missing_values_is_no_header(read, titles, gap):
    with pytest.raises(ValueError, match="Line 2: a value is missing"):
        read(f"{titles}\n{gap}\nbeta,NA,NA\ngamma,2.5,41.5\n")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("kind,x,y\noak,1.5,2.5\nash,2.5,0.5\nTotal,4,3\n", "Line 4 has 'Total'"),
        ("site,x,y\nalpha,?,?\nbeta,1.5,2\n", "Line 2: '.' is not"),
        ("x,y\nm,m\n1.5,2\n", "Line 2: 'm' is not.*skip=2"),
        ("t\n1700000000000000001\n", "Line 2: float64 would round"),
    ],
)
def test_what_is_in_doubt_is_refused(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


@pytest.mark.parametrize("library", ["pandas", "polars"])
def test_data_frames(library):
    frame = importlib.import_module(library).DataFrame
    points, marks = jdpp.read_points(frame({"brand": ["Esso", "Total"], "y": [1e-7, 1.234], "x": [3, 4]}), marks=True)
    assert points.tolist() == [[3, 1e-7], [4, 1.234]] and marks.tolist() == ["Esso", "Total"]
    with pytest.raises(ValueError, match="Line 2: a value is missing"):
        jdpp.read_points(frame({"x": [1.0, None], "y": [1, 2]}))


def test_unix_times_and_map_coordinates_keep_every_digit_in_32_bit_mode(read):
    rows = [[1_700_000_000_000_001, 5_411_234.567], [1_700_000_000_000_002, 5_411_234.568]]
    with jax.enable_x64(False):
        points = read("x,y\n" + "".join(f"{t},{north}\n" for t, north in rows))
    assert points.dtype == np.float64 and points.tolist() == rows
