"""A random series, written in any supported form, reads back the same and with no warning."""

import csv
import io
import random
from datetime import UTC, datetime, timedelta

import numpy as np
import openpyxl
import pytest

from estlib import EstlibError
from estlib.lab.tables import read_table

# The names of the time columns, the pattern of each, and the date_format that they need.
FORMS = [
    ({"time": "%Y-%m-%d %H:%M"}, ""),
    ({"time": "%Y-%m-%dT%H:%M:%S"}, ""),
    ({"time": "%Y%m%dT%H%M"}, ""),
    ({"time": "%Y/%m/%d %H:%M"}, ""),
    ({"time": "%d.%m.%Y %H.%M"}, "dmy"),
    ({"time": "%d/%m/%Y %Hh%M"}, "dmy"),
    ({"time": "%m/%d/%Y %I:%M %p"}, "mdy"),
    ({"time": "%a, %d %b %Y %H:%M:%S"}, ""),
    ({"time": "%B %d, %Y at %I:%M%p"}, ""),
    ({"time": "%d%b%Y:%H:%M:%S"}, ""),
    ({"time": "%Y%m%d%H%M"}, "%Y%m%d%H%M"),
    ({"date": "%Y-%m-%d", "time": "%H:%M"}, ""),
    ({"time": "%H:%M:%S", "date": "%d/%m/%Y"}, "dmy"),
    ({"date": "%Y%m%d", "hour": "%H", "minute": "%M"}, ""),
    ({"day": "%d", "month": "%b", "year": "%Y", "time": "%H:%M"}, ""),
    ({"YY": "%Y", "MM": "%m", "DD": "%d", "hh": "%H", "mm": "%M"}, ""),
    ({"year": "%Y", "doy": "%j", "hour": "%H%M"}, ""),
]
UNIX = {"unix": 1, "unix_ms": 10**3, "unix_us": 10**6, "unix_ns": 10**9}
GAPS = ["NA", "-999", "-7999", "dry"]


def series(rng):
    """Increasing times, and values of which some are gaps."""
    start = datetime(1950, 1, 1) + timedelta(days=rng.randrange(30_000))
    reach = rng.choice([2000, 10**6])
    times = [start + timedelta(minutes=m) for m in sorted(rng.sample(range(reach), 12))]
    values = [round(rng.uniform(-50, 50), rng.randrange(5)) for _ in times]
    for i in rng.sample(range(12), 3):
        values[i] = np.nan
    return times, values


def write_text(rng, path, header, rows):
    """Save the rows in a random dialect, and return its decimal mark."""
    separator, decimal = rng.choice([",.", ";.", ";,", "\t.", "\t,", "|.", " .", " ,"])
    text = io.StringIO()
    text.write(rng.choice(["", "Readings at the weir\n\n", "# Gauge 7, since 1950\n#\n"]))
    writer = csv.writer(text, delimiter=separator, lineterminator=rng.choice(["\n", "\r\n"]))
    if header:
        text.write(rng.choice(["", "", "# ", "#"]))
        writer.writerow(header)
    for row in rows:
        writer.writerow(repr(c).replace(".", decimal) if isinstance(c, float) else c for c in row)
        text.write(rng.choice(["", "", "", "\n", '#serviced, "again\n', "# 1 2 3\n"]))
    path.write_bytes(text.getvalue().encode(rng.choice(["utf-8", "utf-8-sig", "utf-16"])))
    return decimal


def write_workbook(rng, path, header, rows):
    book = openpyxl.Workbook()
    book.active.append(["About this file"])
    sheet = book.create_sheet("Data")
    for row in [["Readings at the weir"], []] * rng.randrange(2) + [header, *rows]:
        sheet.append(row)
    book.save(path)
    return rng.choice(["", ".", ","])  # a stored number needs no mark


@pytest.mark.parametrize("seed", range(400))
def test_a_table_reads_back_the_same(tmp_path, seed):
    rng = random.Random(seed)
    times, values = series(rng)
    write = write_workbook if seed % 5 == 0 else write_text
    patterns, date_format = rng.choice(FORMS)
    columns = {name: [t.strftime(form) for t in times] for name, form in patterns.items()}
    if seed % 7 == 0:
        date_format, times = rng.choice(list(UNIX)), [t.replace(tzinfo=UTC) for t in times]
        columns = {"time": [str(int(t.timestamp()) * UNIX[date_format]) for t in times]}
    elif seed % 10 == 0:  # the workbook's own dates and times
        apart = {"date": [t.date() for t in times], "time": [t.time() for t in times]}
        columns, date_format = rng.choice([{"time": times}, apart]), ""
    asked = [*columns, "level"]
    columns["level"] = [rng.choice(GAPS) if np.isnan(v) else float(v) for v in values]
    columns["station"] = ["A7"] * len(times)
    header = rng.sample(list(columns), len(columns))
    rows = [list(row) for row in zip(*(columns[name] for name in header), strict=True)]
    rng.shuffle(rows)
    if len(asked) <= 3 and rng.random() < 0.5:
        asked = [header.index(name) + 1 for name in asked]
        header = rng.choice([header, []])
    decimal = write(rng, tmp_path / "table", header, rows)

    def listed(items):
        return rng.choice([items, ",".join(map(str, items))])

    options = {"date_format": date_format, "decimal": decimal, "missing": listed(GAPS[1:])}
    frame = read_table(tmp_path / "table", listed(asked[:-1]), asked[-1], **options)
    assert list(frame.index) == times
    np.testing.assert_array_equal(frame.iloc[:, 0], values)


@pytest.mark.parametrize("seed", range(60))
def test_no_part_of_a_date_is_passed_over(tmp_path, seed):
    rng = random.Random(seed)
    patterns, date_format = rng.choice([form for form in FORMS if len(form[0]) == 1])
    cell = series(rng)[0][0].strftime(patterns["time"])
    extra = rng.choice([" 17", " 1999", " x", " .5", " 08:00", " May", "/3"])
    (tmp_path / "table").write_text(f"time\tlevel\n{cell}{extra}\t1\n")
    with pytest.raises(EstlibError, match="not a date"):
        read_table(tmp_path / "table", "time", "level", date_format=date_format)
