import importlib

import numpy as np
import pytest

import jdpp

pytestmark = pytest.mark.filterwarnings("error")

BASKETS = [[0, 2], [1], [0, 1, 3], [2, 3]]
FROM_ONE, NAMES = (1, 2, 3, 4), ("bread", "crème", "tea", "whole milk")
PADDED = "1,3,\n2,,\n1,2,4\n3,4,\n"

WRITERS = {
    "spaces, from 1": ("1 3\n2\n4 1 2\n3  4 \n", FROM_ONE),
    "commas, from 0": ("0,2\n1\n0,1,3\n2,3", (0, 1, 2, 3)),
    "semicolons, with gaps": ("7;100000\n20\n7;20;1e+06\n1e+05;1000000\n", (7, 20, 100000, 1000000)),
    "tabs": (PADDED.replace(",", "\t"), FROM_ONE),
    "spreadsheet": ("Orders of May,,\n,,\nV1,V2,V3\n" + PADDED + ",,\n", FROM_ONE),
    "R write.csv": ('"","V1","V2","V3"\n"1",1,3,NA\n"2",2,NA,NA\n"3",1,2,4\n"4",3,4,NA\n', FROM_ONE),
    "R write.table": ('"V1" "V2" "V3"\n"1" 1 3 NA\n"2" 2 NA NA\n"3" 1 2 4\n"4" 3 4 NA\n', FROM_ONE),
    "R without column names": ('"1",1,3,NA\n"2",2,NA,NA\n"3",1,2,4\n"4",3,4,NA\n', FROM_ONE),
    "pandas": (",0,1,2\n0,1,3.0,\n1,2,,\n2,1,2.0,4.0\n3,3,4.0,\n", FROM_ONE),
    "pandas, decimal commas": (";0;1;2\n0;1;3,0;\n1;2;;\n2;1;2,0;4,0\n3;3;4,0;\n", FROM_ONE),
    "pandas, no index": ("0,1,2\n1,3.0,\n2,,\n1,2.0,4.0\n3,4.0,\n", FROM_ONE),
    "pandas, lists": (',basket\n0,"[1, 3]"\n1,[2]\n2,"[1, 2, 4]"\n3,"[3, 4]"\n', FROM_ONE),
    "names": ("bread, tea\ncre\u0300me\nbread,crème,whole milk\ntea,whole milk\n", NAMES),
    "quoted names": ('bread tea\ncrème\nbread crème "whole milk"\ntea "whole milk"\n', NAMES),
    "names with a header": (
        "Item 1;Item 2;Item 3\nbread;tea;\ncrème;;\nbread;crème;whole milk\ntea;whole milk;\n",
        NAMES,
    ),
    "arules": ('items\n"{bread,tea}"\n"{crème}"\n"{bread,crème,whole milk}"\n"{tea,whole milk}"\n', NAMES),
    "codes": ("01 03\n02\n01 02 04\n03 04\n", ("01", "02", "03", "04")),
    "pairs": ("order,product,count\na,1,5\nb,2,1\na,3,1\nc,1,1\nc,2,1\nc,4,2\nd,3,1\nd,4,1\n", FROM_ONE),
    "pairs, item first": ("May\nitem,order\n1,1\n3,1\n2,2\n1,3\n2,3\n4,3\n3,4\n4,4\n", FROM_ONE),
    "flags": ("bread,crème,tea,whole milk,\n1,0,1,0,\n0,1,0,0,\n1,1,0,1,\n0,0,1,1,\n", NAMES),
    "flags without zeros": ("bread,crème,tea,whole milk\n1,,1,\n,1,,\n1,1,,1\n,,1,1\n", NAMES),
    "yes and no": ("bread,crème,tea,whole milk\nyes,no,yes,no\nno,yes,no,no\nYes,Yes,no,yes\nno,no,yes,yes\n", NAMES),
    "flags without header": ("1 0 1 0\n0 1 0 0\n1 1 0 1\n0 0 1 1\n", (0, 1, 2, 3)),
    "R logicals": (
        '"","bread","crème","tea","whole milk"\n"1",TRUE,FALSE,TRUE,FALSE\n"2",FALSE,TRUE,FALSE,FALSE\n'
        '"3",TRUE,TRUE,FALSE,TRUE\n"4",FALSE,FALSE,TRUE,TRUE\n',
        NAMES,
    ),
}


@pytest.fixture
def read(tmp_path):
    def write_and_read(content, **options):
        path = tmp_path / "baskets.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return jdpp.read_baskets(path, **options)

    return write_and_read


def named(baskets):
    return [[baskets.ids[item] for item in basket] for basket in baskets.subsets.to_list()]


@pytest.mark.parametrize("writer", WRITERS)
def test_every_writer(read, writer):
    content, ids = WRITERS[writer]
    for encoding, end in (("utf-8", "\n"), ("utf-8-sig", "\r\n")):
        baskets = read(content.replace("\n", end).encode(encoding))
        assert (baskets.subsets.to_list(), baskets.ids, baskets.subsets.n) == (BASKETS, ids, 4)
        assert baskets.items[ids[2]] == 2


@pytest.mark.parametrize("seed", range(24))
def test_random_baskets_keep_their_ids(read, seed):
    rng = np.random.default_rng(seed)
    ids = [list(range(12)), list(range(1, 13)), [f"item{i}" for i in range(12)]][seed % 3]
    baskets = [[ids[i] for i in rng.choice(12, rng.integers(1, 6), replace=False)] for _ in range(30)]
    content = "\n".join(" ,;\t"[seed % 4].join(map(str, basket)) for basket in baskets)
    assert named(read(content)) == [sorted(basket) for basket in baskets]


def test_given_ids_fix_the_ground_set(read):
    baskets = read("2 5\n3\n", ids=range(1, 7))
    assert baskets.subsets.to_list() == [[1, 4], [2]] and baskets.subsets.n == 6
    assert read("tea\n", ids=NAMES).subsets.to_list() == [[2]]
    with pytest.raises(ValueError, match="Line 2: '9' is not among the 6 given ids"):
        read("2\n9\n", ids=baskets.ids)


def test_one_basket_may_be_spelled_in_several_ways(read):
    assert named(read("order,item\n1,a\n\uff11,b\n1.0,c\n2,a\n")) == [["a", "b", "c"], ["a"]]


def test_blank_lines(read):
    content = "1 3\n\n2\n"
    with pytest.raises(ValueError, match=r"Line 2 is blank.*blank_lines="):
        read(content)
    assert named(read(content, blank_lines="skip")) == named(read("\n1 3\n2\n\n\n")) == [[1, 3], [2]]
    assert named(read("\n" + content + "\n", blank_lines="empty")) == [[], [1, 3], [], [2], []]
    assert named(read("\nitems\n\n1\n", blank_lines="empty")) == [[], [1]]
    assert named(read('"","V1"\n"1",NA\n"2",7\n')) == [[], [7]]


def test_an_id_twice_in_a_basket_counts_once(read):
    assert named(read("5 2 5\n2\n")) == [[2, 5], [2]]


@pytest.mark.parametrize(
    ("content", "option", "expected"),
    [
        ("0,1\n2,3\n", {"header": True}, [[2, 3]]),
        ("0,1\n2,3\n", {"header": False}, [[0, 1], [2, 3]]),
        ("drink,food\n" + "tea,bun\n" * 10, {"header": True}, [["bun", "tea"]] * 10),
        ("Sales,,\ntea,bun,jam\ntea\n", {"header": True}, [["bun", "jam", "tea"], ["tea"]]),
        ("1,7\n2,8,9\n3,7\n4,9\n", {"row_names": True}, [[7], [8, 9], [7], [9]]),
        ("1,7\n2,8,9\n3,7\n4,9\n", {"row_names": False}, [[1, 7], [2, 8, 9], [3, 7], [4, 9]]),
        ("".join(f"{i},7\n{i},8\n" for i in range(5)), {"basket": 0}, [[7, 8]] * 5),
        ("1 3\n2 x\n", {"layout": "rows"}, [["1", "3"], ["2", "x"]]),
        ("tea\nTea\n", {"layout": "rows"}, [["tea"], ["Tea"]]),
        ("first,second\n1,3\n2,\n", {"layout": "rows"}, [[1, 3], [2]]),
        ("jam,tea\n2,3\n,1\n", {"layout": "wide"}, [["jam", "tea"], ["tea"]]),
        ('0\n"[1, 2]"\n[3]\n', {"header": True}, [[1, 2], [3]]),
        ("id,basket\ntea,1\njam,1\ntea,2\n", {"basket": "basket", "item": "id"}, [["jam", "tea"], ["tea"]]),
    ],
)
def test_an_ambiguity_names_the_option_that_settles_it(read, content, option, expected):
    with pytest.raises(ValueError, match=f"ambiguous.*{next(iter(option))}="):
        read(content)
    assert named(read(content, **option)) == expected


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no baskets"),
        ("V1,V2\n", "no baskets"),
        ("0.5 0.25\n", "Line 1: '0.5'.*read_points"),
        ("1 2\n3 -1\n", "Line 2: '-1'.*padding"),
        ("a,b,c\n1,0,1\n0,NA,0\n1,1,0\n", "layout="),
        ("a,b,c,note\n1,0,1,ok\n0,1,0,ok\n", "layout="),
        ("order,item\n-,\n1,a\n1,b\n", "Line 2 has '-'.*units"),
        ("order,item\n1,a\n1,b\n,c\n", "Line 4 does not say which basket"),
        ("thé,pain\n".encode("cp1252"), "not utf-8.*encoding="),
    ],
)
def test_bad_files_name_the_cause(read, content, message):
    with pytest.raises(ValueError, match=f"baskets.csv.*{message}"):
        read(content)


TILL = (
    "Date,Time,Transaction,Item\n2020-01-01,09:00,1,tea\n2020-01-01,09:05,2,jam\n2020-01-01,09:05,2,egg\n"
    "2020-01-02,10:00,3,tea\n2020-01-02,10:00,3,bun\n"
)
INVOICES = "InvoiceNo,StockCode,Description,Quantity\n7001,11A,RED MUG,6\n7001,12,BLUE MUG,2\n7002,11A,RED MUG,1\n"
COUNTED = "Item(s),Item 1,Item 2,Item 3\n3,tea,jam,egg\n1,tea,,\n"
VISITS = "member,day,thing\nm1,mon,tea\nm2,mon,egg\nm1,mon,jam\nm1,tue,tea\n"
TWO = [["jam", "tea"], ["tea"]]


@pytest.mark.parametrize(
    ("content", "options", "expected"),
    [
        ("customer_id,product_id,quantity\n501,31,2\n501,47,1\n502,31,4\n", {}, [[31, 47], [31]]),
        ("customer,item\nc1,tea\nc1,jam\nc2,tea\n", {}, TWO),
        (TILL, {}, [["tea"], ["egg", "jam"], ["bun", "tea"]]),
        (TILL, {"header": True, "row_names": True}, [["tea"], ["egg", "jam"], ["bun", "tea"]]),
        (TILL, {"basket": "Date"}, [["egg", "jam", "tea"], ["bun", "tea"]]),
        (COUNTED, {}, [["egg", "jam", "tea"], ["tea"]]),
        ("Item 2,Item 1,size\njam,tea,2\n,tea,1\n", {}, TWO),
        (COUNTED, {"header": True}, [["egg", "jam", "tea"], ["tea"]]),
        (COUNTED, {"item": ["Item 1", "Item 2"]}, TWO),
        ("order,product,count\n7,31,2\n8,47,1\n", {}, [[31], [47]]),
        ("order,user,item\n1,u,tea\n1,u,jam\n2,u,tea\n", {}, TWO),
        ("user,order,item\nu,1,tea\nu,1,jam\nu,2,tea\n", {}, TWO),
        ("order,item\n1,tea\n1,jam\norder,item\n2,tea\n", {}, TWO),
        ("Sale,,Details\norder,item,qty\n1,tea,1\n1,jam,1\n2,tea,5\n", {"skip": 1}, TWO),
        ("order,items\n7,tea,jam\n8,tea,egg\n", {}, [["jam", "tea"], ["egg", "tea"]]),
        ("order item\n1 7 tea\n2 7 jam\n3 8 tea\n", {}, TWO),
        ('order,item\n1,"Milk, whole"\n1,"Milk, skim"\n', {}, [["Milk, skim", "Milk, whole"]]),
        ("Shop,May\n" + INVOICES, {"basket": "InvoiceNo", "item": "StockCode"}, [["11A", "12"], ["11A"]]),
        (INVOICES, {"basket": 0, "item": -2}, [["BLUE MUG", "RED MUG"], ["RED MUG"]]),
        (VISITS, {"basket": ["member", "day"], "item": "thing"}, [["jam", "tea"], ["egg"], ["tea"]]),
        (VISITS, {"basket": np.arange(2), "header": True}, [["jam", "tea"], ["egg"], ["tea"]]),
        ("tea,1,x\njam,1,x\ntea,1,x\n\ntea,2,x\n", {"basket": 1, "item": 0}, TWO),
        ("who,what\na,NA\nb,tea\n", {"basket": "who", "item": "what"}, [[], ["tea"]]),
        ("who,jam,tea\na,1,0\na,0,1\nb,0,1\n", {"basket": "who"}, TWO),
        ("day,jam,tea\nmon,1,1\nmon,0,1\n", {"item": ["jam", "tea"]}, TWO),
    ],
)
def test_columns_are_known_by_title_or_by_option(read, content, options, expected):
    assert named(read(content, **options)) == expected


@pytest.mark.parametrize(
    ("content", "options", "expected"),
    [
        (INVOICES, {"basket": "InvoiceNo", "item": "StockCode"}, [["11A", "12"], ["11A"]]),
        ("member,item\na,tea\na,jam\nb,tea\n", {"basket": "member", "item": "item"}, TWO),
        ("day,item\nmon,tea\nmon,jam\n", {"layout": "rows", "item": "item"}, [["tea"], ["jam"]]),
        ("customer,date,item\na,mon,tea\na,mon,jam\na,tue,tea\n", {"basket": ["customer", "date"]}, TWO),
        ("order,item,transaction_id\n1,tea,1\n1,jam,2\n2,tea,3\n", {"basket": "order"}, TWO),
        ("order,items\n17,1 3\n18,2\n", {"separator": " "}, [[1, 3], [2]]),
        ("order,product_id,product_name\n1,7,tea\n2,8,jam\n", {"item": "product_id"}, [[7], [8]]),
        ("order,code,qty\n1,7,5\n2,8,5\n", {"item": "code"}, [[7], [8]]),
        ("drink,item1,item2\ntea,jam,\n,tea,\n", {"item": ["drink", "item1", "item2"]}, TWO),
        ('"tea,jam"\n"tea"\n', {"separator": ","}, TWO),
        ('"tea,jam"\n"tea"\n', {"separator": ""}, [["tea,jam"], ["tea"]]),
        ('TransactionID,Items\n1,"tea,jam"\n2,tea\n', {"separator": ","}, TWO),
        ("order,items\n1,tea;jam\n2,tea;egg\n", {"separator": ";"}, [["jam", "tea"], ["egg", "tea"]]),
        ("order,items\n1,tea jam\n2,tea\n3,jam\n", {"separator": " "}, [*TWO, ["jam"]]),
        ('order,items\n1,"1,234"\n2,7\n', {"separator": ","}, [[1, 234], [7]]),
        ("order,items\n1,3 4\n1,5\n", {"separator": " "}, [[3, 4, 5]]),
    ],
)
def test_a_table_with_two_meanings_is_settled_by_the_advised_options(read, content, options, expected):
    with pytest.raises(ValueError, match="ambiguous") as caught:
        read(content)
    for name, value in options.items():
        assert (f"{name}={value!r}" if name in ("separator", "layout") else f"{name}=") in str(caught.value)
    assert named(read(content, **options)) == expected


@pytest.mark.parametrize("content", [VISITS, VISITS.split("\n", 1)[1].replace("m2", "m1") + "m2,tue,egg\n"])
def test_a_long_table_without_known_titles_is_not_read_silently(read, content):
    with pytest.raises(ValueError, match=r"layout='rows'.*basket= and item="):
        read(content)
    assert named(read(content, row_names=False)) == named(read(content, layout="rows"))


def test_a_row_of_totals_is_refused(read):
    with pytest.raises(ValueError, match="Line 4 has 'Total'"):
        read("order,item,qty\n1,tea,1\n1,jam,2\nTotal,,3\n")


def test_a_missing_value_in_quotes_is_an_id(read):
    assert named(read('"order","item"\n1,"NA"\n1,"US"\n2,NA\n2,"US"\n')) == [["NA", "US"], ["US"]]


@pytest.mark.parametrize("library", ["pandas", "polars"])
def test_data_frames(library):
    frame = importlib.import_module(library).DataFrame
    long = frame({"bill": [7, 7, 9, 9], "thing": ["tea", "jam", "tea", None]})
    assert named(jdpp.read_baskets(long, basket="bill", item="thing")) == TWO
    assert named(jdpp.read_baskets(frame({"jam": [2.5, None], "tea": [1, 3]}), layout="wide")) == TWO
    assert named(jdpp.read_baskets(frame({"jam": [True, False], "tea": [True, True]}))) == TWO
    assert named(jdpp.read_baskets(frame({"lists": [["tea", "jam"], ["tea"], []]})["lists"])) == [*TWO, []]
    with pytest.raises(ValueError, match=r"data frame.*basket="):
        jdpp.read_baskets(long)


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (VISITS, {"basket": "Member", "item": "thing"}, r"no column 'Member' among the columns \['member'"),
        (VISITS, {"basket": 0, "item": 3, "header": True}, "no column 3"),
        (VISITS, {"basket": "day", "item": 1}, "both"),
        (VISITS, {"basket": 0, "item": 2}, "ambiguous.*header=True"),
        (VISITS, {"item": "thing"}, "ambiguous.*basket="),
        (VISITS, {"basket": True}, "name or position"),
        (VISITS, {"basket": []}, "name or position"),
        (VISITS, {"separator": ", "}, "one character"),
        ("who,thing,cost\na,tea,2\nb,jam,3\n", {"basket": "who"}, "Several columns.*item="),
        ("a,b,b\n1,2,3\n", {"basket": "a", "item": "b"}, "all called 'b'"),
        ("a,note,b\n1,x,tea\n1,x,y,jam\n", {"basket": "a", "item": "b"}, "Line 3 has 4 cells for 3 titles"),
        ("a,b\n1,tea\n,jam\n", {"basket": "a", "item": "b"}, "Line 3 does not say"),
        ("1 2\n", {"drop_above": 1}, "smallest basket has 2"),
    ],
)
def test_bad_options_name_the_cause(read, content, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        read(content, **options)


def one_long_basket(count):
    return "7\n" * count + " ".join(map(str, range(count))) + "\n"


def test_one_long_basket_is_reported_and_can_be_left_out(read):
    content = one_long_basket(1000)
    with pytest.warns(UserWarning, match="line 1001 has 1000 ids.*drop_above=39 .*drop_above=1000 "):
        assert read(content).subsets.indices.shape == (1001, 1000)
    assert read(content, drop_above=1000).subsets.indices.shape == (1001, 1000)
    subsets, ids = read(content, drop_above=39)
    assert subsets.indices.shape == (1000, 1) and ids == (7,)


def test_gigabytes_of_padding_are_refused_before_they_are_allocated(read):
    with pytest.raises(jdpp.LimitError, match=r"line 33001.*drop_above="):
        read(one_long_basket(33_000))
