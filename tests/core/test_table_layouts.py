"""Long tables, dates across the header, line lists and numbered weeks, however they are saved."""

import csv
import datetime as dt
import io

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xarray as xr

import epiframe as ef

pytestmark = pytest.mark.filterwarnings("error")

DAYS = [dt.date(2020, 1, 22) + dt.timedelta(k) for k in range(4)]
COUNTS = {"North": [1, 0, 2, 3], "Île, South": [2, 1, 0, 1]}
CLEAN = xr.DataArray(
    np.transpose(list(COUNTS.values())), {"time": np.array(DAYS, "M8[ns]"), "region": list(COUNTS)}
)
CELLS = [(day, name, n) for name, own in COUNTS.items() for day, n in zip(DAYS, own, strict=True)]
CASES = [(day, name) for day, name, count in CELLS for _ in range(count)]
LAYOUTS = {
    "long": ([("Date", "Region", "Cases"), *CELLS], {}),
    "wide": ([("Region", "Lat", *DAYS), *((k, 1.5, *own) for k, own in COUNTS.items())], {}),
    "line list": (
        [("ID", "Onset", "Region"), *((k, *case) for k, case in enumerate(CASES))],
        {"repeated": "count"},
    ),
}


def text(rows, date=str, **dialect):
    file = io.StringIO()
    csv.writer(file, **dialect).writerows(
        [date(cell) if isinstance(cell, dt.date) else cell for cell in row] for row in rows
    )
    return file.getvalue()


def workbook(rows):
    book, file = openpyxl.Workbook(), io.BytesIO()
    for row in rows:
        book.active.append(row)
    book.save(file)
    return file.getvalue()


SAVED = {
    "plain": lambda rows: text(rows).encode(),
    "European": lambda rows: text(rows, "{:%d.%m.%Y}".format, delimiter=";").encode("cp1252"),
    "American": lambda rows: text(rows, "{:%m/%d/%y}".format, quoting=csv.QUOTE_ALL).encode(),
    "compact": lambda rows: text(rows, "{:%Y%m%d}".format, delimiter="\t").encode("utf-16"),
    "with notes": lambda rows: text([["Flu, 2020"], [], *rows, [], ["Source: made up"]]).encode(),
    "columns reversed": lambda rows: text([row[::-1] for row in rows]).encode(),
    "workbook": workbook,
}


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        (tmp_path / "t.csv").write_bytes(content.encode() if isinstance(content, str) else content)
        return ef.read_table(tmp_path / "t.csv", **options)

    return read


def days(ds):
    return np.datetime_as_string(ds.time.values, "D").tolist()


@pytest.mark.parametrize("saved", SAVED)
@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_layout_reads_the_same_however_it_is_saved(read, layout, saved):
    rows, options = LAYOUTS[layout]
    name = "value" if layout == "wide" else "cases"
    whole = read(SAVED[saved](rows), by="region", **options)
    xr.testing.assert_equal(whole[name], CLEAN)
    one = read(SAVED[saved](rows), where={"REGION": "north"}, **options)
    xr.testing.assert_equal(one[name], CLEAN.sel(region="North", drop=True))


@pytest.mark.parametrize(
    ("layout", "advice"),
    [("long", "where={'Region': 'North'}"), ("wide", "by='Region'"), ("line list", "'count'")],
)
def test_the_refusal_advises_only_what_gives_right_numbers(read, layout, advice):
    with pytest.raises(ef.InputError, match=advice) as refusal:
        read(text(LAYOUTS[layout][0]))
    assert "'sum'" not in str(refusal.value)
    assert ("'count'" in str(refusal.value)) == (layout == "line list")


TOTALS = "week,area,code,age,n\n" + "".join(
    f"2021-W0{week},{area},0{code},{age},{week * share * count}\n"
    for week in (1, 2)
    for area, code, share in (("Land", 0, 3), ("A", 1, 1), ("B", 2, 2))
    for age, count in (("<5", 4), ("5+", 6))
)


def test_rows_are_chosen_by_labels_and_by_codes(read):
    with pytest.raises(ef.InputError, match="told apart by 'area' and 'age'"):
        read(TOTALS)
    assert read(TOTALS, where={"code": 2, "age": "<5"}, missing="<5").n.values.tolist() == [8, 16]
    cube = read(TOTALS, where={"area": ["B", "A"]}, by=["area", "age"], columns="n").n
    assert cube.dims == ("time", "area", "age") and cube.sel(area="B", age="5+")[1] == 24
    with pytest.raises(ef.InputError, match=r"'area' in where= 'Lnd'\. Did you mean 'Land'"):
        read(TOTALS, where={"area": "Lnd"})


def test_a_sum_keeps_no_label_of_one_row_and_tells_of_a_total(read):
    parts = read(TOTALS, where={"area": "A"}, repeated="sum")
    assert parts.n.values.tolist() == [10, 20] and parts.age.values.tolist() == ["", ""]
    with pytest.warns(ef.EpiframeWarning, match="'Land' seems to be a total"):
        read(TOTALS, repeated="sum")


def test_a_series_that_lacks_a_row_has_a_gap(read):
    found = read("day,age,n\n1,10,5\n1,20,6\n2,20,7", by="age")
    assert found.age.values.tolist() == [10, 20]
    np.testing.assert_array_equal(found.n, [[5, 6], [np.nan, 7]])


@pytest.mark.parametrize(
    ("content", "times", "values"),
    [
        ("place,1990,1991,1992\nA,5,6,7", [1990, 1991, 1992], [5, 6, 7]),
        ("place,Week 1,Week 2,Week 3\nA,5,,7", [1, 2, 3], [5, np.nan, 7]),
        ("place,43852,43853,43854\nA,5,6,7", DAYS[:3], [5, 6, 7]),
        (",place,X1.22.20,X1.23.20\n1,A,5,6", DAYS[:2], [5, 6]),
    ],
)
def test_other_times_across_the_header(read, content, times, values):
    found = read(content)
    np.testing.assert_array_equal(found.time, np.array(times).astype(found.time.dtype))
    np.testing.assert_array_equal(found["value"], values)


def test_a_table_with_a_column_of_dates_is_not_turned(read):
    found = read("onset,2020-01-01,2020-01-02\n2020-01-01,1,2\n2020-01-02,0,4")
    assert found["2020-01-02"].values.tolist() == [2, 4]


def test_line_lists_count_by_the_period_of_their_times(read):
    count = {"repeated": "count"}
    daily = read("seen\n2020-01-01 08:00\n2020-01-01 23:00\n2020-01-03 00:30", **count)
    assert daily.cases.values.tolist() == [2, 0, 1] and days(daily)[0] == "2020-01-01"
    assert read("id,week\n1,2020-W52\n2,2021-W01", weeks="iso", **count).cases.size == 3
    assert days(read("id,month\n1,2020-12\n2,2021-02", **count))[1] == "2021-01-01"
    with pytest.warns(ef.EpiframeWarning, match="3 cases, 1 have no time"):
        assert read("id,onset\n1,2020-01-01\n2,\n3,2020-01-02", **count).cases.sum() == 2


@pytest.mark.parametrize(
    ("content", "options", "first"),
    [
        ("year,week,n\n2014,52,1\n2014,53,2\n2015,1,3", {}, "2014-12-21"),
        ("year,week,n\n2015,52,1\n2015,53,2\n2016,1,3", {}, "2015-12-21"),
        ("year,week,n\n2015,52,1\n2016,1,3", {"weeks": "mmwr"}, "2015-12-27"),
        ("MMWR Year,MMWR Week,n\n2019,1,1\n2019,2,3", {}, "2018-12-30"),
        ("year,week,n\n2019,1,1\n2019,2,3", {"weeks": "iso"}, "2018-12-31"),
        ("epiweek,n\n202053,1\n202101,3", {"weeks": "mmwr"}, "2020-12-27"),
        ("week,n\n2020-53,1\n2021-01,3", {"weeks": "iso"}, "2020-12-28"),
        ("week,n\n9,1\n10,3", {"weeks": "mmwr", "year": 2020}, "2020-02-23"),
        ("week,n\n2018-10,1\n2018-11,3", {"date_format": "%Y-%U"}, "2018-03-11"),
        ("week,n\n2018-10,1\n2018-11,3", {"date_format": "%Y-%W"}, "2018-03-05"),
    ],
)
def test_numbered_weeks(read, content, options, first):
    found = read(content, **options)
    assert days(found) == list(pd.date_range(first, periods=found.n.size, freq="7D").astype(str))


def test_a_year_without_week_53_suggests_the_calendar(read):
    with pytest.warns(ef.EpiframeWarning, match="read as MMWR"):
        assert days(read("year,week,n\n2015,52,1\n2016,1,3")) == ["2015-12-27", "2016-01-03"]


def test_a_column_named_time_beats_a_year_and_its_week(read):
    found = read("year,week,time,n\n44,52,44.96,1\n45,2,45,2\n45,4,45.04,3")
    assert found.time.values.tolist() == [44.96, 45, 45.04]


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("w,n\n2018-52,1\n2018-53,2", {"date_format": "%Y-%U"}, "row 3.*no %U week"),
        ("week,n\n201452,1\n201453,2", {"date_format": "%G%V"}, "no ISO week.*weeks='mmwr'"),
        ("year,week,n\n2014,53,1\n2015,53,2", {}, "row 2.*no ISO.*row 3.*no MMWR"),
        ("week,n\n9,1\n10,3", {"weeks": "mmwr"}, "year="),
        ("week,n\n2020.09,1\n2020.1,3", {"weeks": "mmwr"}, "row 3"),
        ("day,n\n1,*\n2,*\n3,7\n4,*", {}, r"row 2.*'\*' is text in a column of numbers"),
        ("day,n\n1,<5\n2,<5\n3,<5", {}, "'<5' is text in a column of numbers"),
        ("place,1/22/20,1/23/20\nA,5,x", {}, "row 2, column '1/23/20': 'x' is text"),
        ("place,1/22/20,1/23/20,1/2x/20\nA,5,6,7", {}, "'1/2x/20' is not a date"),
        ("place,day,n\nA,1,1\n,2,2\nB,1,3\n,2,4", {"where": {"place": "A"}}, "Fill the labels"),
        ("id,a,b\n1,2020-01-01,2020-01-02\n2,,2020-01-03\n3,2020-01-02,2020-01-03",
         {"repeated": "count"}, "time="),
    ],
)  # fmt: skip
def test_a_doubt_stops_with_its_cause(read, content, options, message):
    with pytest.raises(ef.InputError, match=message):
        read(content, **options)


@pytest.mark.parametrize("cell", ["1O", "2,5", '"1', "1 2"])
def test_every_cell_of_a_long_file_is_checked(read, cell):
    rows = ['t,n,"a\nnote"', *(f"{k},{k / 8}," for k in range(20_000))]
    assert read("\n".join(rows)).n[-1] == 19_999 / 8
    rows[12_345] = f"12344,{cell},late"
    with pytest.raises(ef.InputError, match="row 12347"):
        read("\n".join(rows))


def test_slips_in_labels_a_total_and_serial_dates(read):
    typed = read("day,a,b,n\n1,X,p,1\n1,x.,q,2\n2,x,P,3\n2,X,q,4", by=["a", "b"])
    assert typed.n.values.tolist() == [[[1, 2]], [[3, 4]]]
    wide = read("part,land,1/22/20,1/23/20\n,A,1,2\n,B,3,4\nTotal,,4,6", by="land")
    assert wide.land.values.tolist() == ["A", "B"]
    cases = read("id,date of onset\n1,43854\n2,43852\n3,43852", repeated="count")
    assert days(cases) == list(map(str, DAYS[:3]))


def test_merged_labels_absent_parts_and_seasons(read):
    book, file = openpyxl.Workbook(), io.BytesIO()
    for row in [("day", "land", "age", "n"), (1, "A", "young", 1), (1, None, "old", 2)]:
        book.active.append(row)
    book.active.merge_cells("B2:B3")
    book.save(file)
    assert read(file.getvalue(), time="day", where={"land": "A"}, repeated="sum").n.item() == 3
    with pytest.warns(ef.EpiframeWarning, match="fewer rows"):
        read("day,land,n\n1,A,1\n1,B,7\n2,A,2\n3,A,3\n3,B,9", repeated="sum")
    with pytest.raises(ef.InputError, match="season of two years"):
        read("season,n\n2001/02,1\n2002/03,4")
    with pytest.warns(ef.EpiframeWarning, match="season's"):
        read("year,week,n\n2018,51,1\n2018,52,1\n2018,1,4", weeks="iso")


def test_a_period_may_be_dated_by_its_end(read):
    assert days(read("month,n\n2020-01,1\n2020-02,4", dated="end")) == ["2020-02-01", "2020-03-01"]
    assert days(read("week,n\n2020-W02,1\n2020-W03,4", dated="end"))[0] == "2020-01-13"
