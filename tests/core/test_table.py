"""Tables as people save them read as the clean one does, or stop with the cause."""

import datetime as dt
import zipfile

import numpy as np
import openpyxl
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from openpyxl.utils.datetime import CALENDAR_MAC_1904
from openpyxl.worksheet.formula import ArrayFormula

import epiframe as ef

pytestmark = pytest.mark.filterwarnings("error")

DATES = [dt.date(1978, 1, 29) + dt.timedelta(days) for days in range(5)]
CASES = [3, 80, 950, 1204, 12298]
RATES = [0.5, 1.25, 3.0, 1234.5, 9.75]
CLEAN = xr.Dataset(
    {"cases": ("time", CASES), "décès": ("time", RATES)}, {"time": np.array(DATES, "M8[ns]")}
)


def lines(separator=",", date=str, number=str, header=("date", "cases", "décès")):
    rows = [(date(d), number(c), number(r)) for d, c, r in zip(DATES, CASES, RATES, strict=True)]
    return [separator.join(row) for row in (header, *rows)]


def grouped(thousands, decimal):
    return lambda value: f"{value:,}".translate(str.maketrans({",": thousands, ".": decimal}))


@pytest.fixture
def read(tmp_path):
    def read(content, saved_as="utf-8", **options):
        text = content if isinstance(content, str) else "\n".join(content)
        (tmp_path / "table.csv").write_bytes(text.encode(saved_as))
        return ef.read_table(tmp_path / "table.csv", **options)

    return read


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        page = book.create_sheet(name)
        for row in rows:
            page.append(row)
    book.save(path)
    return path


def days(ds):
    return np.datetime_as_string(ds.time.values, "D").tolist()


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_encodings(read, encoding):
    xr.testing.assert_equal(read(lines(), encoding), CLEAN)


HEAD, *BODY = lines()
SPELLINGS = {
    "semicolons": lines(";"),
    "tabs": lines("\t"),
    "spaces": lines("   "),
    "spaces after commas": lines(", "),
    "decimal commas": lines(";", number=grouped("", ",")),
    "thousands points": lines(";", number=grouped(".", ",")),
    "thousands spaces": lines("\t", number=grouped("\u202f", ",")),
    "thousands apostrophes": lines(";", number=grouped("\u2019", ".")),
    "quoted thousands": lines(number=lambda value: f'"{value:,}"'),
    "exponents": lines(number=lambda value: f"{value:.6E}"),
    "windows line ends": "\r\n".join(lines()),
    "mac line ends": "\r".join(lines()),
    "declared separator": ["sep=;", *lines(";")],
    "title": ["Influenza, boys' school, 1978", "", *lines()],
    "padded title": ["Influenza;;", ";;", *lines(";")],
    "export details": ["Exported,2024-01-05", "Rows,5", "Source,BMJ", *lines()],
    "group names": [",Boys,Boys", *lines()],
    "units": [HEAD, "(day),(boys),(%)", *BODY],
    "empty rows": [HEAD, "", BODY[0], "  ", ",,", *BODY[1:], ",,", ""],
    "trailing separators": [line + "," for line in lines()],
    "total and footnotes": [*lines(), "Total,14535,1249", "Source: BMJ, 1978", "Provisional"],
    "comments": ["# by hand", HEAD, BODY[0], "# checked, 2", *BODY[1:]],
    "header repeated": [HEAD, *BODY[:2], HEAD, *BODY[2:]],
    "untidy headers": lines(header=(" DATE", " Cases ", "DÉCÈS\xa0")),
    "rows in any order": [HEAD, *BODY[3:], *BODY[2::-1]],
    "time last": [",".join(line.split(",")[::-1]) for line in lines()],
    "unhelpful time header": lines(header=("when", "cases", "décès")),
    "serial dates": lines(date=lambda d: str((d - dt.date(1899, 12, 30)).days)),
    "date in three columns": lines(
        date="{:%Y,%m,%d}".format, header=("Year,Month,Day", "cases", "décès")
    ),
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_a_saved_file_reads_as_the_clean_one(read, name):
    xr.testing.assert_equal(read(SPELLINGS[name]), CLEAN)


@pytest.mark.parametrize(
    "form",
    [
        *("%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d-%m-%Y", "%Y/%m/%d", "%Y%m%d", "%d/%m/%y"),
        *("%m/%d/%y", "%d %b %Y", "%d-%b-%y", "%B %d, %Y", "%A %d %B %Y", "%d%b%Y", "%G-W%V-%u"),
        *("%Y-%m-%d 00:00:00", "%Y-%m-%dT00:00:00+01:00", "%m/%d/%Y 12:00 AM", "%a %d.%m.%Y"),
    ],
)
def test_spellings_of_dates(read, form):
    xr.testing.assert_equal(read(lines(";", date=lambda d: d.strftime(form))), CLEAN)


@pytest.mark.parametrize(
    ("cells", "options", "expected"),
    [
        (["01/02/1978", "02/02/1978"], {"dayfirst": True}, ["1978-02-01", "1978-02-02"]),
        (["01/02/1978", "02/02/1978"], {"dayfirst": False}, ["1978-01-02", "1978-02-02"]),
        (["1978-02-01", "1978-02-02"], {"dayfirst": True}, ["1978-02-01", "1978-02-02"]),
        (["15/03/20", "16/03/20"], {}, ["2020-03-15", "2020-03-16"]),
        (["20-03-15", "20-03-16"], {"date_format": "%y-%m-%d"}, ["2020-03-15", "2020-03-16"]),
        (["28-Feb", "29-Feb"], {"year": 2020}, ["2020-02-28", "2020-02-29"]),
        (["22/01", "23/01"], {"year": 1978}, ["1978-01-22", "1978-01-23"]),
        (["3. März 2020", "1er avril 2020"], {}, ["2020-03-03", "2020-04-01"]),
        (["22-Oct-57", "23-Oct-57"], {}, ["1957-10-22", "1957-10-23"]),
        (["2020-W01", "2020-W02"], {}, ["2019-12-30", "2020-01-06"]),
        (["2020-01", "Feb 2020"], {}, ["2020-01-01", "2020-02-01"]),
        (["1666-06-19", "1666-07-03"], {}, ["1666-06-19", "1666-07-03"]),
    ],
)
def test_dates_that_need_care(read, cells, options, expected):
    assert days(read(["date,n", *(f"{cell},1" for cell in cells)], **options)) == expected


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("date,n\n01/02/1978,1\n02/02/1978,2", "row 2.*'01/02/1978' is ambiguous.*dayfirst="),
        ("date,n\n20-03-15,1\n20-03-16,2", "ambiguous.*date_format="),
        ("date,n\n13/01/1978,1\n01/14/1978,2", "row 3.*not a date with the day first"),
        ("date,n\n1978-02-28,1\n1978-02-30,2", "row 3.*'1978-02-30' is not a date"),
        ("date,n\n22 Jan,1\n23 Jan,2", "row 2.*no year.*year="),
        ("date,n\n1978-01-22,1\n22 Jan 1978,2", "row 3.*repeated.*row 2.*repeated="),
        ("date,n\n1978-01-22,1\n,2\n1978-01-24,2", "row 3 has no time.*skip="),
        ("day,n\n1,1\n2,4\n#REF!,2", "row 4.*'#REF!'"),
        ("day;n\n1;1.234\n2;2.345", "row 2.*'1.234' is ambiguous.*decimal="),
        ("day,n\n1,950\n2,1.020", "row 3.*'1.020' is ambiguous.*decimal="),
        ("week,n\n51,1\n52,2\n1,3\n2,4", "row 4.*'1' seems to begin a new year"),
        ("month,n\n2,1\n1,2\n12,3\n11,4", "row 3.*'1' seems to begin a new year"),
        ("day,n\n30,1\n31,2\n1,3\n2,4", "row 4.*'1' seems to begin a new month"),
        ("epiweek,n\n201952,1\n202001,2", "row 2.*year with a week.*date_format='%G%V'"),
        ("day;n\n1;1.5\n2;2,5", "row 3.*decimal comma.*row 2.*decimal point"),
        ("day,n\n1,3\n2,about 8\n3,26", "row 3, column 'n': 'about 8' is text"),
        ("day,n\n1,many\n2,8\n3,26", "row 2, column 'n': 'many' is text"),
        ("day,n\n1,3\n2,12²\n3,26", "row 3, column 'n'"),
        ("day,n\n1,3\n2,inf\n3,1e999", "row 3, column 'n'"),
        ("day,n\n1,3%\n2,8\n3,26%", "row 3.*no % sign"),
        ("day,n\n1,3\n2,1,234\n3,26", "row 3 has 3 cells"),
        ("day,n,note\n1,3,\n2,1,234,\n3,26,late\n4,5,late", "row 3 has 4 cells"),
        ('day,n,note\n1,3,"late\n2,8,\n3,26,', "row 2 opens a quote"),
        ("day,n,n\n1,3,4\n2,8,9", "two columns have the header 'n'"),
        ("from,to,n\n2020-01-01,2020-01-07,1\n2020-01-08,2020-01-14,2", "'from', 'to'.*time="),
        ("cases,deaths\n3,0\n9,1\n4,0", "none of the columns.*time="),
        ("1,3\n2,8\n3,26", "no header"),
        ("day\n1\n2\n3", "only one column"),
        ("day,n\n", "no rows of data"),
        ("", "empty"),
        ("\x89PNG\0\0\0\0\r\n", "not a text file"),
    ],
)
def test_a_doubt_stops_with_its_cause(read, text, message):
    with pytest.raises(ef.EpiframeError, match=f"table.csv: .*{message}"):
        read(text)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"time": "dat"}, "Unknown column 'dat'. Did you mean 'date'"),
        ({"columns": ["case"]}, "Did you mean 'cases'"),
        ({"time": ["date", "cases"]}, "weeks or months"),
        ({"decimal": ";"}, "decimal=';'"),
        ({"repeated": "max"}, "repeated='max'"),
        ({"separator": "tab"}, "one character"),
        ({"encoding": "klingon"}, "unknown"),
        ({"encoding": "ascii"}, "not ascii text"),
        ({"sheet": 0}, "text file"),
        ({"header": 40}, "header=40"),
        ({"date_format": "%d/%m/%Y"}, "row 2.*date_format"),
    ],
)
def test_wrong_options(read, options, message):
    with pytest.raises(ef.EpiframeError, match=message):
        read(lines(), **options)


def test_weeks_and_months_run_over_new_year(read):
    text, mondays = "Year,Week,n\n2020,1,5\n2019,52,4", ["2019-12-23", "2019-12-30"]
    with pytest.warns(ef.EpiframeWarning, match="ISO week"):
        assert days(read(text)) == mondays
    assert days(read(text, weeks="iso")) == mondays
    assert days(read(text, time=["year", "week"])) == mondays
    assert days(read("week,n\n201952,4\n202001,5", date_format="%G%V")) == mondays
    assert days(read("year,month,n\n2019,12,4\n2020,1,5")) == ["2019-12-01", "2020-01-01"]


def test_a_given_year_cannot_span_new_year(read):
    with pytest.raises(ef.EpiframeError, match="over New Year"):
        read("date,n\n30 Dec,1\n31 Dec,2\n1 Jan,3", year=2020)


@pytest.mark.parametrize(
    ("text", "options", "expected"),
    [
        ("day,n\n1,NA\n2,\n3,n/a\n4,7", {}, [np.nan, np.nan, np.nan, 7]),
        ("day,n\n1,<5\n2,-999.0\n3,7", {"missing": ["<5", -999]}, [np.nan, np.nan, 7]),
        ("day,n\n1,1.234\n2,2.345", {}, [1.234, 2.345]),
        ("day;n\n1;1.234\n2;2.345", {"decimal": ","}, [1234, 2345]),
        ('day,n\n1,12\n2,"1,234"', {}, [12, 1234]),
        ('day,n\n1,"1,23,456"\n2,\u22125', {}, [123456, -5]),
        ("day;n\n1;12,5 %\n2;50 %", {}, [0.125, 0.5]),
        ("day,n\n1,3\n1,4\n2,5\n2,NA", {"repeated": "sum"}, [7, np.nan]),
        ("day,n\n1,3\n1,4\n2,5\n2,NA", {"repeated": "mean"}, [3.5, 5]),
        ("day,n\n2,5\n1,3\n1,4", {"repeated": "last"}, [4, 5]),
        ("day,n\n1,3\nlate,4\n2,5", {"skip": 3}, [3, 5]),
        ("day,n,m\n1,3,1\n2,5,x\n3,4,2", {"columns": "N"}, [3, 5, 4]),
        ("a,b\n7,8\nday,n\n1,3\n2,5", {"header": 3}, [3, 5]),
    ],
)
def test_values(read, text, options, expected):
    np.testing.assert_array_equal(read(text, **options)["n"], expected)


@pytest.mark.parametrize(
    ("text", "message", "expected"),
    [
        ("day;n\n1;950\n2;1.020", "thousands separator.*decimal=", [950, 1020]),
        ("day\tn\n1\t3\n2\t1,076\n3\t2,250", "thousands separator.*decimal=", [3, 1076, 2250]),
        ("day,n\n1,-\n2,4", "dash for zero", [np.nan, 4]),
        ("x,n\n0,5\n1,9\n3,4\n7,2", "'x'.*taken as the time", [5, 9, 4, 2]),
    ],
)
def test_a_likely_reading_is_announced(read, text, message, expected):
    with pytest.warns(Warning, match=message):
        np.testing.assert_array_equal(read(text)["n"], expected)


def test_other_code_pages_are_announced_or_given(read):
    text = "дата;число заболевших\n1978-01-22;3\n1978-01-23;8"
    with pytest.warns(Warning, match="encoding="):
        assert read(text, "cp1251").to_dataarray().values.tolist() == [[3, 8]]
    assert list(read(text, "cp1251", encoding="cp1251")) == ["число заболевших"]


@pytest.mark.parametrize(
    ("text", "options", "expected"),
    [
        ("cases,x\n5,14\n9,0\n4,7\n2,21", {}, [0, 7, 14, 21]),
        (",Day,cases\n0,2,5\n1,3,9\n2,7,4", {}, [2, 3, 7]),
        ("year,week,cases\n2020,9,5\n2020,10,9", {}, [9, 10]),
        ("exported,t,cases\n2024-01-05,0.5,5\n2024-01-05,1.5,9", {}, [0.5, 1.5]),
        ("days in bed,x\n5,1\n9,2\n4,3", {}, [1, 2, 3]),
        ("week,2019,2020\n1,5,6\n2,9,8", {}, [1, 2]),
        ("date,day,n\n1978-01-22,1,3\n1978-01-23,2,8", {"time": "DAY"}, [1, 2]),
    ],
)
def test_the_time_column(read, text, options, expected):
    assert read(text, **options).time.values.tolist() == expected


def test_awkward_headers_and_text_columns_save(read, tmp_path):
    ds = read("Week,Cases/100k,% positive,S,s,Note\n1,3,4,5,6,late\n2,4,5,6,7,")
    assert list(ds) == ["cases_100k", "_% positive", "S", "s", "note"]
    assert ds.time.units == "week"
    assert ds["cases_100k"].long_name == "Cases/100k"
    ds.to_netcdf(tmp_path / "table.nc")
    with xr.open_dataset(tmp_path / "table.nc") as saved:
        xr.testing.assert_identical(saved, ds)


ROWS = [("Date", "Cases", "Décès"), *zip(DATES, CASES, RATES, strict=True)]


def test_workbook(tmp_path):
    shifted = [("Influenza",), (), *((None, *row) for row in ROWS), (None, "Total", "=SUM(C4:C8)")]
    path = workbook(tmp_path / "named wrongly.csv", About=[("Counts by day",)], Counts=shifted)
    xr.testing.assert_equal(ef.read_table(path), CLEAN)


def test_workbook_with_two_tables_needs_a_sheet(tmp_path):
    path = workbook(tmp_path / "a.xlsx", Old=ROWS[:3], New=ROWS)
    with pytest.raises(ef.EpiframeError, match=r"'Old', 'New'.*sheet="):
        ef.read_table(path)
    for sheet in ("new", 1):
        xr.testing.assert_equal(ef.read_table(path, sheet=sheet), CLEAN)


def test_a_formula_without_its_result_is_not_a_gap(tmp_path):
    path = workbook(tmp_path / "a.xlsx", A=[("day", "n"), (1, 3), (2, "=B2+5"), (3, 26)])
    with pytest.raises(ef.EpiframeError, match=r"row 3, column 'n': '=B2\+5'"):
        ef.read_table(path)


def test_files_that_cannot_be_read(tmp_path):
    with pytest.raises(ef.EpiframeError, match=r"absent\.csv: cannot be read"):
        ef.read_table(tmp_path / "absent.csv")
    path = workbook(tmp_path / "a.xlsx", A=ROWS)
    path.write_bytes(path.read_bytes()[:2000])
    with pytest.raises(ef.EpiframeError, match="not a readable xlsx"):
        ef.read_table(path)


def test_size_limits(tmp_path):
    with (tmp_path / "big.csv").open("wb") as file:
        file.truncate(10**10)  # sparse, so it takes no room
    with pytest.raises(ef.EpiframeError, match=r"size limit.*1 GB"):
        ef.read_table(tmp_path / "big.csv")
    with zipfile.ZipFile(tmp_path / "big.xlsx", "w", zipfile.ZIP_DEFLATED, compresslevel=1) as book:
        book.writestr("xl/worksheets/sheet1.xml", bytes(201_000_000))
    with pytest.raises(ef.EpiframeError, match="200 MB once unpacked"):
        ef.read_table(tmp_path / "big.xlsx")


@settings(max_examples=150, derandomize=True, deadline=None, database=None)
@given(
    first=st.dates(dt.date(1960, 1, 1), dt.date(2024, 1, 1)),
    step=st.sampled_from([1, 7, 31, 365]),
    values=st.lists(st.integers(0, 10**7), min_size=2, max_size=8),
    places=st.integers(0, 3),
    form=st.sampled_from(["%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d %b %Y", "%Y-%m-%d"]),
    marks=st.sampled_from([("", "."), (",", "."), ("", ","), (".", ","), (" ", ",")]),
    separator=st.sampled_from(";\t"),
)
def test_never_a_silent_misread(
    tmp_path_factory, first, step, values, places, form, marks, separator
):
    dates = [first + dt.timedelta(step * row) for row in range(len(values))]
    values = [value / 10**places if places else value for value in values]
    cells = zip((d.strftime(form) for d in dates), map(grouped(*marks), values), strict=True)
    path = tmp_path_factory.getbasetemp() / "random.csv"
    path.write_text("\n".join(map(separator.join, [("date", "n"), *cells])))
    try:
        ds = ef.read_table(path)
    except (ef.EpiframeError, Warning) as doubt:
        assert "dayfirst=" in str(doubt) or "decimal=" in str(doubt)
    else:
        assert days(ds) == [str(date) for date in dates]
        assert ds["n"].values.tolist() == values


def test_numbers_in_a_title_do_not_make_spaces_the_separator(tmp_path):
    text = "Flu among 763 boys in 1978\ndate,ill\n31 Jan 1978,128\n1 Feb 1978,68\n"
    (tmp_path / "flu.csv").write_text(text)
    ds = ef.read_table(tmp_path / "flu.csv")
    assert ds.ill.sel(time=["1978-01-31", "1978-02-01"]).values.tolist() == [128, 68]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("week,cases\n1-7 Mar 2020,1\n8-14 Mar 2020,5\n", "span of days"),
        ("year_week,cases\n2020-01,1\n2020-02,5\n2020-03,7\n", "%G-%V"),
        ("week,cases\n2020.51,1\n2020.52,5\n2021.01,7\n", r"%G\.%V"),
        ("day,cases\n364,3\n365,4\n1,5\n2,6\n", "new year"),
        ("day  cases  deaths\n1    3      0\n2           1\n3    26     2\n", "row 3.*Write NA"),
        ("day,cases,deaths\n1,950,3\n2,1,020,\n3,990,5\n", "row 3 has 4 cells"),
        ("day,cases\n1,950\n2,1.021\n3,1.305\n", "ambiguous"),
    ],
)
def test_lookalikes_are_not_misread(tmp_path, text, message):
    (tmp_path / "x.csv").write_text(text)
    with pytest.raises(ef.InputError, match=message):
        ef.read_table(tmp_path / "x.csv")


@pytest.mark.parametrize("mark", "-.")
def test_the_format_that_a_refusal_names_reads_weeks(tmp_path, mark):
    (tmp_path / "x.csv").write_text("week,cases\n2020_10,1\n2021_01,5\n".replace("_", mark))
    ds = ef.read_table(tmp_path / "x.csv", date_format=f"%G{mark}%V")
    assert ds.time.dt.strftime("%F").values.tolist() == ["2020-03-02", "2021-01-04"]


def book_of(path, rows, epoch=None):
    book = openpyxl.Workbook()
    book.epoch = epoch or book.epoch
    for row in rows:
        book.active.append(row)
    book.save(path)
    return path


def test_serial_dates_count_from_the_workbooks_own_day_zero(tmp_path):
    rows = [["date", "cases"], [42429, 1], [42430, 2]]
    path = book_of(tmp_path / "mac.xlsx", rows, CALENDAR_MAC_1904)
    assert ef.read_table(path).time[0] == np.datetime64("2020-03-01")


def test_an_array_formula_that_was_never_computed_is_no_gap(tmp_path):
    rows = [["day", "cases"], [1, 5], [2, ArrayFormula("B3", "=SUM(B2*2)")], [3, 20]]
    with pytest.raises(ef.InputError, match="=SUM"):
        ef.read_table(book_of(tmp_path / "a.xlsx", rows))
