"""Tables that are easily misread without a word."""

import pytest

import jdpp


@pytest.fixture
def table(tmp_path):
    def write(text):
        (tmp_path / "table.csv").write_text(text)
        return tmp_path / "table.csv"

    return write


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("text", "options", "expected"),
    [
        ("order,item\n1,(20) Nails (steel)\n1,Glue\n2,(none)\n", {}, [["(20) Nails (steel)", "Glue"], ["(none)"]]),
        ('items\n"[x];tea"\n[y]\n', {"separator": ";"}, [["[x]", "tea"], ["[y]"]]),
        ('items\n"{tea,jam (red)}"\n{tea}\n', {}, [["jam (red)", "tea"], ["tea"]]),
        (
            "#user | item | stars\n1\t7\t3\n1\t9\t4\n2\t7\t5\n3\t8\t1\n",
            {"basket": 0, "item": 1, "skip": 1},
            [[7, 9], [7], [8]],
        ),
    ],
)
def test_names_stay_whole(table, text, options, expected):
    subsets, ids = jdpp.read_baskets(table(text), **options)
    assert [[ids[item] for item in basket] for basket in subsets.to_list()] == expected


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("@relation shop\n@data\n" + "t,?,t\n?,t,?\n" * 2, "layout="),
        ("user_id:token\titem_id:token\n1\t7\n1\t8\n2\t7\n", "basket="),
        ("order,product\n#DIV/0!,tea\n101,milk\n102,bread\n102,tea\n", "Line 2.*spreadsheet's error"),
        ("order,qty\n1,2\n1,1\n2,1\n", "item="),
        ("tea,jam\ntea,#REF!\n", "Line 2.*spreadsheet's error"),
    ],
)
def test_doubtful_baskets_are_refused(table, text, message):
    with pytest.raises(ValueError, match=message):
        jdpp.read_baskets(table(text))


def test_untitled_numbers_beside_a_label_are_no_coordinates(table):
    with pytest.raises(ValueError, match="columns="):
        jdpp.read_points(table("a,5,1,7,1400\nb,0,1,9,1514\n"))


def test_a_cell_may_be_long(table):
    assert jdpp.read_points(table('x,y,shape\n1.5,2,"' + "1.25 2.5, " * 20_000 + '"\n')).tolist() == [[1.5, 2]]
