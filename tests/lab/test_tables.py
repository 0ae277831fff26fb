"""A table gives the same series however it was saved, or says what is in doubt."""

import numpy as np
import pandas as pd
import pytest

from estlib import EstlibError, EstlibWarning
from estlib.lab.tables import read_table

PLAIN = "date,depth\n2020-01-02,1.5\n2020-01-13,\n2020-02-01,-1234.25\n"
DATES = pd.to_datetime(["2020-01-02", "2020-01-13", "2020-02-01"])
DEPTHS = [1.5, np.nan, -1234.25]


@pytest.fixture
def read(tmp_path):
    def read(text, time="date", values="depth", saved="utf-8", **options):
        (tmp_path / "table.csv").write_bytes(text.encode(saved))
        return read_table(tmp_path / "table.csv", time, values, **options)

    return read


def dated(*dates):
    return "date\tdepth\n" + "".join(f"{date}\t{k}\n" for k, date in enumerate(dates))


def valued(separator, *cells):
    rows = [("date", "depth"), *enumerate(cells)]
    return "".join(f"{time}{separator}{cell}\n" for time, cell in rows)


def assert_plain(frame):
    assert list(frame.index) == list(DATES)
    assert (frame.index.name, *frame.columns) == ("date", "depth")
    np.testing.assert_array_equal(frame["depth"], DEPTHS)


@pytest.mark.parametrize(
    "text",
    [
        PLAIN,
        PLAIN.replace("\n", "\r\n"),
        PLAIN.replace(",", "\t"),
        PLAIN.replace(",", " | "),
        PLAIN.replace("1.5", "１．５"),
        PLAIN.replace(",\n", ",NA\n").replace(",", "   "),
        PLAIN.replace(",\n", "\n"),
        PLAIN.replace("\n", ",\n\n,,\n"),
        PLAIN.replace("date,depth", ' "DATE" ,\u00a0Depth '),
        PLAIN.replace("-1234.25", '"−1,234.25"'),
        PLAIN.replace("1.5\n", "15E-1\n# a comment, 3, 4\ndate,depth\n"),
        "sep=;\n" + PLAIN.replace(",", ";").replace(".", ",").replace("1234", "1.234"),
        '"The depth by date\nDate,2021-05-05\ndepth by date\n\n' + PLAIN,
        "date;depth\n01.02.2020;-1 234,25\n13.01.2020;#N/A\n2.1.2020;1,5\n",
        'date,depth\n1/2/2020,1.5\n1/13/2020,-\n"Feb 1, 2020",-1234.25',
        'n,depth,note,date\n1,1.5,"a,\nb",2 Jan 2020\n2,,,2020/01/13\n3,-1234.25,,2020-02-01T00:00',
    ],
)
def test_the_layout_does_not_matter(read, text):
    assert_plain(read(text))


@pytest.mark.parametrize("saved", ["utf-8-sig", "utf-16", "utf-16-be"])
def test_unicode(read, saved):
    assert_plain(read(PLAIN, saved=saved))


def test_a_code_page(read):
    text = PLAIN.replace("depth", "Höhe")
    with pytest.warns(EstlibWarning, match="set encoding"):
        guessed = read(text, values="höhe", saved="cp1252")
    np.testing.assert_array_equal(guessed["höhe"], DEPTHS)
    assert guessed.equals(read(text, values="höhe", saved="cp1252", encoding="cp1252"))


def test_units_totals_and_sources_are_left_out_aloud(read):
    text = PLAIN.replace("depth\n", "depth\n,m\n") + "Total,-1232.75\nSource: survey of 2020\n"
    with pytest.warns(EstlibWarning, match="left out: 2, 6, 7"):
        assert_plain(read(text))


def test_names(read):
    text = ',t,T,"flow, m3",2020\n7,1,2,3,4\n'
    assert read(text, "t", "T").to_dict() == {"T": {1: 2}}
    assert read(text, "", "Flow, m3").to_dict() == {"Flow, m3": {7: 3}}
    assert read(text, "t", "T, 2020").equals(read(text, "t", ["T", 2020]))


def test_rows_are_sorted_and_repeats_are_kept(read):
    frame = read(dated(1990, 1871.5, 1990, -3))
    assert list(frame["depth"].items()) == [(-3, 3), (1871.5, 1), (1990, 0), (1990, 2)]


@pytest.mark.parametrize(
    ("cell", "date_format", "expected"),
    [
        ("01/02/2020", "dmy", "2020-02-01"),
        ("01/02/2020", "mdy", "2020-01-02"),
        ("2020-01-02", "dmy", "2020-01-02"),
        ("01/01/2020", "", "2020-01-01"),
        ("1/13/2020 1:05 PM", "", "2020-01-13 13:05"),
        ("20200102", "%Y%m%d", "2020-01-02"),
        ("43832.5", "serial", "2020-01-02 12:00"),
        ("2020-03", "", "2020-03-01"),
        ("03/2020", "", "2020-03-01"),
        ("March 1659", "", "1659-03-01"),
        ("2020-Q3", "", "2020-07-01"),
        ("2020-01-02T03:00+02:00", "", "2020-01-02 01:00Z"),
        ("2 Jan 2020 03:00 GMT+2", "", "2020-01-02 01:00Z"),
    ],
)
def test_dates(read, cell, date_format, expected):
    assert read(dated(cell), date_format=date_format).index[0] == pd.Timestamp(expected)


def test_elapsed_time(read):
    assert list(read(dated("0:00:01,5", "25:00:00")).index.total_seconds()) == [1.5, 90000]
    summer = read(dated("2020-03-29 01:30+01:00", "2020-03-29 03:30+02:00")).index
    assert summer[1] - summer[0] == pd.Timedelta(hours=1)
    assert read(dated(20200102), date_format="number").index[0] == 20200102


@pytest.mark.parametrize(
    ("text", "options", "expected"),
    [
        (valued(",", "1.234", "5"), {}, [1.234, 5]),
        (valued(";", "1.234", "5,5"), {}, [1234, 5.5]),
        (valued(";", "1.234", "0.125"), {}, [1.234, 0.125]),
        (valued(";", "1.234", "5"), {"decimal": ","}, [1234, 5]),
        (valued(";", "1.234", "5"), {"decimal": "."}, [1.234, 5]),
        ("date;depth;flow\n1;1.234;0,5\n", {}, [1234]),
        (valued(",", "-999.0", "0"), {"missing": -999}, [np.nan, 0]),
        (valued(",", "Dry", "0"), {"missing": "dry"}, [np.nan, 0]),
    ],
)
def test_numbers(read, text, options, expected):
    np.testing.assert_array_equal(read(text, **options)["depth"], expected)


@pytest.mark.parametrize(
    ("text", "message", "first"),
    [
        (valued(";", "1,234", "2,345"), "ambiguous.*set decimal", (0, 1.234)),
        (valued("\t", "1.234", "2.345"), "ambiguous.*set decimal", (0, 1.234)),
        (valued(",", "-999"), "set missing", (0, -999)),
        (dated("01.02.2020"), "ambiguous.*date_format", (DATES[2], 0)),
        (dated(43832), "spreadsheet's date.*date_format", (43832, 0)),
        (dated("31/12/99"), "no century.*1999", (pd.Timestamp("1999-12-31"), 0)),
    ],
)
def test_a_customary_reading_is_taken_aloud(read, text, message, first):
    with pytest.warns(EstlibWarning, match=message):
        assert next(read(text)["depth"].items()) == first


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (dated("01/01/2020", "01/02/2020"), {}, "line 3.*ambiguous.*2020-02-01.*date_format"),
        (dated("13/01/20"), {}, "ambiguous.*'ymd'"),
        (dated(20200102, 20200201), {}, "ambiguous.*date_format"),
        (dated("01.2020", "02.2020"), {}, "ambiguous.*date_format"),
        (dated("13/01/2020", "01/14/2020"), {}, "line 3.*not a date"),
        (dated("13/01/2020"), {"date_format": "mdy"}, "line 2.*not a date"),
        (dated("2020-13-01"), {}, "not a date"),
        (dated("2020.12", "2021.01"), {}, "ambiguous.*date_format"),
        (dated(3), {"date_format": "serial"}, "not a spreadsheet's date"),
        (dated("Jan-20"), {}, "not a date"),
        (dated("12:30"), {}, "not a date"),
        (dated("2020-01-02 03:00 CEST"), {}, "not a date"),
        (dated("2020-01-02 03:00Z", "2020-01-02 04:00"), {}, "line 3.*no time zone"),
        (dated("23:59:00", "00:01:00"), {}, "line 3.*next day"),
        (dated(1, "", 3), {}, "line 3 has a value but no time"),
        (valued(";", "1.234"), {}, "ambiguous.*set decimal"),
        (valued("\t", "1.234", "987"), {}, "ambiguous.*set decimal"),
        (valued(",", '"1,234"'), {}, "ambiguous.*set decimal"),
        (valued(";", "1,5", "1.5"), {}, "line 3.*decimal mark"),
        (valued(";", "1,5"), {"decimal": "."}, "line 2.*decimal is set"),
        (valued(",", "1", "1,5"), {}, "line 3 has 3 cells"),
        (valued(",", "1", "inf"), {}, "line 3.*not a number"),
        (valued(",", "1e999"), {}, "too large"),
        ("date flow depth\n1 2 3\n2 3\n", {}, "line 3 has 2 cells"),
        ('date,depth,note\n1,2,"open\n2,3,\n', {}, "line 2 has a quote"),
        ("date,Depth,DEPTH\n1,2,3\n", {}, "2 columns named"),
        ("A long title of words\nday;level\n1;2\n", {}, r"header is \['day', 'level'\]"),
        ("", {}, "no row"),
        ("date,depth\n", {}, "no rows"),
        (PLAIN, {"values": "date"}, "different columns"),
        (PLAIN, {"values": []}, "different columns"),
        (PLAIN, {"decimal": ";"}, "decimal must be"),
        (PLAIN, {"date_format": "dd/mm"}, "date_format must be"),
    ],
)
def test_what_cannot_be_read_is_refused_with_its_cause(read, text, options, message):
    with pytest.raises(EstlibError, match=message):
        read(text, **options)
