import random

import numpy as np
import pytest

from ebtjax._errors import InputError
from ebtjax.io import read_table
from ebtjax.io._tables.read import locate_row

NAMES = ["mu", "K"]
CLEAN = "mu,K\n0.1,2\n0.25,1500.5\n"
EXPECTED = {"mu": [0.1, 0.25], "K": [2.0, 1500.5]}

LAYOUTS = {
    "clean": CLEAN,
    "windows": CLEAN.replace("\n", "\r\n"),
    "old mac, no final newline": CLEAN.strip().replace("\n", "\r"),
    "semicolons": "mu;K\n0,1;2\n0,25;1500,5\n",
    "semicolons and points": CLEAN.replace(",", ";"),
    "tabs and decimal commas": "mu\tK\n0,1\t2\n0,25\t1500,5\n",
    "aligned with spaces": "  mu      K\n 0.1      2\n0.25 1500.5\n",
    "quoted decimal commas": 'mu,K\n"0,1",2\n"0,25","1500,5"\n',
    "thousands commas": 'mu,K\n0.1,2\n0.25,"1,500.5"\n',
    "thousands points": "mu;K\n0,1;2\n0,25;1.500,5\n",
    "thousands spaces": "mu;K\n0,1;2\n0,25;1\u202f500,5\n",
    "declared separator": "sep=;\nmu;K\n0,1;2\n0,25;1500,5\n",
    "title": "Lake A, 2024; second try\n" + CLEAN,
    "padded title": "Rates of mu,\n,\n" + CLEAN,
    "title set off": "Rates, by hand\n\n" + CLEAN,
    "facts above": "Lake,Erken\nYear,2024\n\n" + CLEAN,
    "comments": '# mu, K\n# a 5" net\nmu,K\n0.1,2\n# checked\n0.25,1500.5\n',
    "numpy header": "# mu K\n1e-1 2\n2.5E-01 1.5005e+03\n",
    "empty rows": "\n\nmu,K\n\n0.1,2\n,\n  \n0.25,1500.5\n,\n",
    "empty margins": ",mu,K,\n,0.1,2,\n,0.25,1500.5,\n",
    "trailing separators": "mu,K\n0.1,2,\n0.25,1500.5,\n",
    "write.csv": '"","mu","K"\n"1",0.1,2\n"2",0.25,1500.5\n',
    "write.csv2": '"";"mu";"K"\n"1";0,1;2\n"2";0,25;1500,5\n',
    "write.table": '"mu" "K"\n"3" 0.1 2\n"8" 0.25 1500.5\n',
    "write.table without quotes": "mu\tK\n1\t0.1\t2\n2\t0.25\t1500.5\n",
    "pandas index": ",mu,K\n0,0.1,2\n1,0.25,1500.5\n",
    "pandas index saved twice": "Unnamed: 0,mu,K\n0,0.1,2\n1,0.25,1500.5\n",
}


@pytest.mark.parametrize("names", [NAMES, None])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_layouts_give_the_clean_result(saved, layout, names):
    path = saved(LAYOUTS[layout])
    if names is None and layout in ("title", "facts above"):
        with pytest.raises(InputError, match="header_line"):
            read_table(path)
    else:
        assert read_table(path, names=names).to_dict("list") == EXPECTED


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        (" MU ,\u00a0k\n0.1,2\n", {"mu": [0.1], "K": [2]}),
        ("mu,K\n−0.1,2\n#0.3,4\n", {"mu": [-0.1], "K": [2]}),
        ("mu\n0,1\n0,25\n", {"mu": [0.1, 0.25]}),
        ("Rates, by hand\nK\n1,5\n20\n", {"K": [1.5, 20]}),
        ('"mu"\n"1",5\n"2",7\n', {"mu": [5, 7]}),
        ("K\n1.125\n", {"K": [1.125]}),
        ("mu;K\n0,1;1,125\n", {"mu": [0.1], "K": [1.125]}),
        ('mu,K\n0.1,"1,125"\n', {"mu": [0.1], "K": [1125]}),
        ("K\n1.125\n1.000.000\n", {"K": [1125, 1e6]}),
        ('plots,K\n"1,2",1.125\n', {"plots": [1.2], "K": [1.125]}),
        ('"","K"\n"low",1\n"high",2\n', {"row_name": ["low", "high"], "K": [1, 2]}),
        ("tank,K\n#1,1\n#2,2\n", {"tank": ["#1", "#2"], "K": [1, 2]}),
        ("tank,K\n#1,1\nb,2\n", {"tank": ["#1", "b"], "K": [1, 2]}),
        ('note,K\n"two\nlines",1\n', {"note": ["two\nlines"], "K": [1]}),
        ("note,K\na;b,1\nc;d,2\n", {"note": ["a;b", "c;d"], "K": [1, 2]}),
    ],
)
def test_awkward_tables(saved, content, expected):
    assert read_table(saved(content), names=NAMES).to_dict("list") == expected


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("mu;K\n0,1;2\n0.2;3\n", "line 3: '0.2' .* another decimal mark"),
        ("mu;K\n0,1;1.125\n", r"line 2: .* may mean 1.125 or 1125. Pass decimal="),
        ("mu\tK\n1\t1.125\n", "line 2: .* decimal="),
        ("K\n1,125\n", "line 2: .* decimal="),
        ("K\n1,5\n2,5\n", "line 2: .* row name .* decimal=','"),
        ("mu,K\n0,1,2\n0,2,3\n", "line 2: the header has 2 columns, but this row has 3"),
        ("mu,K\n1,0,5\n2,0,7\n", "line 2: the header has 2"),
        ("site,K\na,0,5\nb,0,7\n", "line 2: the header has 2"),
        ("mu,K\n0.1,2\n\n0.2\n", "line 4: .* this row has 1"),
        ("mu,K\n0.1,2\nTotal,2\n", "line 3: 'Total' in column 'mu' is not a number"),
        ("mu,K\n#DIV/0!,2\n", "line 2: '#DIV/0!'"),
        ("mu,K\n01. Mai,2\n", "line 2: .* is a date"),
        ("mu,K\n1_0,2\n", "line 2: .* not a number"),
        ("mu,K\n1e999,2\n", "line 2: .* too large"),
        ("mu,Mu\n1,2\n", "line 1: columns 'mu' and 'Mu' both give 'mu'"),
        ("a,a,K\n1,2,3\n", "line 1: columns 'a' and 'a'"),
        ('K,note\n1,"open\n2,b\n', "line 2: a quote"),
        ('K,note\n1,"open\n2,b\n3,"c"\n', "line 2: a quote"),
        ('K,note\n1,a\n2,"\n3,"\n', "line 3: a quote"),
        ("tank,K\na,1\n#b,2\n", "line 3: .* comments=True"),
        ("site,mu\na,0.1\n\nmu,K\n0.2,3\n", "line 2: .* one table"),
        ("0.1,2\n0.2,3\n", "line 1: found no header"),
        ("mu,K\n", "line 1: there are no data"),
        ("\n \n", "is empty"),
    ],
)
def test_doubtful_tables_are_refused_with_file_line_and_cause(saved, content, message):
    with pytest.raises(InputError, match=rf"table\.csv,? {message}"):
        read_table(saved(content), names=NAMES)


@pytest.mark.parametrize(
    ("content", "options", "expected"),
    [
        ("mu;K\n1;1.125\n", {"decimal": ","}, [1125]),
        ("mu;K\n1;1.125\n", {"decimal": "."}, [1.125]),
        ("K\n1,5\n2,5\n", {"decimal": ","}, [1.5, 2.5]),
        ("K\n1,5\n2,5\n", {"separator": ",", "row_names": True}, [5, 5]),
        ("tank,K\na,1\n#b,2\n", {"comments": True}, [1]),
        ("tank,K\na,1\n#b,2\n", {"comments": False}, [1, 2]),
        ("site,mu\na,0.1\n\nmu,K\n0.2,3\n", {"header_line": 4}, [3]),
    ],
)
def test_options_settle_doubts(saved, content, options, expected):
    assert read_table(saved(content), names=NAMES, **options)["K"].tolist() == expected


@pytest.mark.parametrize("option", ["decimal", "separator", "time_unit", "date_order", "encoding"])
def test_bad_options_are_named(saved, option):
    with pytest.raises(InputError, match=option):
        read_table(saved(CLEAN), **{option: "nonsense"})


def test_names_that_differ_only_in_case_match_exactly(saved):
    table = read_table(saved("k,K,MU\n1,2,3\n"), names=["K", "k", "mu"])
    assert table.to_dict("list") == {"k": [1], "K": [2], "mu": [3]}
    with pytest.raises(InputError, match="'RM' may mean 'rm' or 'Rm'"):
        read_table(saved("RM\n1\n"), names=["rm", "Rm"])


@pytest.mark.parametrize(
    "labels",
    [["007", "8"], ["1-2", "3"], ["1.1", "1.10"], ["1E5", "2"], ["NA", "EU"], ["1" * 20, "2"]],
)
def test_labels_survive(saved, labels):
    content = "label,K\n" + "".join(f"{label},1\n" for label in labels)
    assert read_table(saved(content), names=NAMES)["label"].tolist() == labels


def test_column_types(saved):
    table = read_table(saved("K,id,PLOT,depth\n1,2,3,4.5\n"), names=["K"], text=["plot"])
    assert [table[name].dtype.kind for name in ("K", "id", "depth")] == ["f", "i", "f"]
    assert table["plot"].tolist() == ["3"]


def test_missing_values(saved):
    path = saved('"mu","K","site"\n0.1,2,"a"\n\n0.2,NA,NA\n0.3,,"b"\n')
    table = read_table(path, names=NAMES, allow_missing=["K"])
    np.testing.assert_array_equal(table["K"], [2, np.nan, np.nan])
    assert table["site"].isna().tolist() == [False, True, False]
    with pytest.raises(InputError, match="line 4: column 'K' has no value"):
        read_table(path, names=NAMES, allow_missing=False)
    np.testing.assert_array_equal(read_table(saved('K\n1\n""\n'))["K"], [1, np.nan])


def test_required_columns(saved):
    with pytest.raises(InputError, match="line 1: there is no column 'time' among 'mu', 'K'"):
        read_table(saved(CLEAN), required=["time"])


def test_rows_are_located_after_sorting(saved):
    path = saved('Title\nK,note\n3,"a\nb"\n\n2,c\n1,d\n')
    table = read_table(path, names=NAMES).sort_values("K")
    assert [locate_row(table, row) for row in table.index] == [
        f"{path}, line {line}" for line in (7, 6, 3)
    ]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
def test_unicode_encodings(saved, encoding):
    table = read_table(saved("K,lake\n1,Müritz\n", encoding=encoding))
    assert table.to_dict("list") == {"K": [1], "lake": ["Müritz"]}


@pytest.mark.filterwarnings("error")
def test_code_pages(saved):
    titled = saved("Озеро\n" + CLEAN, encoding="cp1251")
    assert read_table(titled, names=NAMES).to_dict("list") == EXPECTED
    with pytest.warns(UserWarning, match="line 2: .* cp1252"):
        assert read_table(saved("K,lake\n1,Müritz\n", encoding="cp1252"))["lake"][0] == "Müritz"
    cyrillic = saved("K,lake\n1,Озеро\n", encoding="cp1251")
    with pytest.raises(InputError, match=r"line 2: .* encoding="):
        read_table(cyrillic)
    assert read_table(cyrillic, encoding="cp1251")["lake"][0] == "Озеро"


@pytest.mark.parametrize(
    ("content", "message"),
    [(b"\xd0\xcf\x11\xe0", r"\.xls"), (b"PK\x03\x04", "workbook"), (b"K\n1\n\0\0", "line 3")],
)
def test_other_files_are_recognised(saved, content, message):
    with pytest.raises(InputError, match=message):
        read_table(saved(content))


def test_paths_that_cannot_be_read(tmp_path):
    for path in (tmp_path, tmp_path / "absent.csv"):
        with pytest.raises(InputError, match="Cannot read"):
            read_table(path)


def test_a_huge_file_is_refused_unread(saved):
    path = saved(CLEAN)
    with path.open("rb+") as file:
        file.truncate(10**9)  # sparse
    with pytest.raises(InputError, match=r"1,000\.0 MB.* about .* GB.* memory_limit="):
        read_table(path)


@pytest.mark.parametrize("seed", range(3))
def test_random_tables_are_read_right_or_refused(saved, seed):
    rng, read = random.Random(seed), 0
    for _ in range(100):
        names = rng.sample(["mu", "K", "rho"], rng.randint(1, 3))
        separator, mark = rng.choice([",.", ";,", ";.", "\t.", "\t,", " ."])
        rows = [
            [round(rng.uniform(-5, 10 ** rng.randint(0, 4)), rng.randint(0, 4)) for _ in names]
            for _ in range(rng.randint(1, 4))
        ]
        cells = [[f"{value:.10g}".replace(".", mark) for value in row] for row in rows]
        corner = rng.choice([None, [], ['""']])
        if corner is not None:
            cells = [[f'"{i}"', *row] for i, row in enumerate(cells, 1)]
        lines = [separator.join(row) for row in [[*(corner or []), *names], *cells]]
        content = rng.choice(["", "Lake A, 2024\n", "# mu; K\n\n"]) + "\n".join(lines)
        try:
            table = read_table(saved(content), names=["mu", "K", "rho"])
        except InputError as error:
            assert "decimal=" in str(error), content
        else:
            assert (list(table), table.to_numpy().tolist()) == (names, rows), content
            read += 1
    assert read > 80


def test_a_census_with_semicolons_and_days(saved):
    path = saved("day;count;set\n40;3721;1\n41;3000;1\n0;900;2\n2;950;2\n")
    table = read_table(path, names=["count"], time_column="day")
    assert table.iloc[0].to_dict() == {"time": 40, "count": 3721, "set": 1}
