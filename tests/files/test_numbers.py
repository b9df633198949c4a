import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from tests.files.checks import said


def column(*cells, separator=";"):
    days = np.datetime64("2024-01-01") + np.arange(len(cells))
    rows = [f'{day}{separator}"{cell}"\n' for day, cell in zip(days, cells, strict=True)]
    return f"date{separator}A\n" + "".join(rows)


def values(reading):
    return reading.table.values[:, 0].tolist()


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture], max_examples=25)
@given(
    st.lists(st.from_regex(r"-?0\.[0-9]{1,40}(e-?[0-9]{1,2})?", fullmatch=True), min_size=1),
    st.sampled_from(".,"),
)
def test_the_bits_are_those_of_pythons_float(read, cells, mark):
    cells += ["9007199254740993.0", "2.2250738585072011e-308", "4.9e-324", "1.7976931348623157e308"]
    found = read(column(*(cell.replace(".", mark) for cell in cells))).table.values
    assert found.tobytes() == np.array([float(cell) for cell in cells]).tobytes()


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["1,234.5", "987", "1,001"], [1234.5, 987, 1001]),
        (["1.234,5", "987", "1.001"], [1234.5, 987, 1001]),
        (["1 234,5", "1\u00a0234", "1\u202f000"], [1234.5, 1234, 1000]),
        (["1'234.5", "12,34,567.5"], [1234.5, 1234567.5]),
        (["1,234,567", "999,000"], [1234567, 999000]),
        (["0,123", "1,234"], [0.123, 1.234]),
        (["4.123", "4.125"], [4.123, 4.125]),
        (["−1.5", "(2.5)", "3.5-", "+4.5", ".5", "５"], [-1.5, -2.5, -3.5, 4.5, 0.5, 5]),
        (["$1.50", "-$2.50", "($3.50)", "4.50 €"], [1.5, -2.5, -3.5, 4.5]),
        (["1.1%", "-0.7 %", "0"], [0.011, -0.007, 0]),
        (["1,5E-03", "2"], [0.0015, 2]),
        (["1", "NA", "#N/A", ".", "-", "null", "NaN", " ", "ND", "2"], [1, 2]),
        (["1.5", "-99.99", "-60.5", "-999"], [1.5, -60.5]),
        (["-99.99", "-120.5", "-999", "-1500"], [-99.99, -120.5, -999, -1500]),
    ],
)
def test_spellings(read, cells, expected):
    assert values(read(column(*cells))) == expected


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["1,234", "1,240"], "'1,234' are ambiguous.*--decimal"),
        (["998", "1.002"], "'1.002' are ambiguous.*--decimal"),
        (["1.25", "1,26", "1.27"], "line 3, column A: '1,26' is not a number"),
        (["1,25", "1.26", "1,27"], "line 3, column A: '1.26' is not a number"),
        (["1.25", "1,260", "1.27"], "line 3, column A: '1,260' would be 1260"),
        (["1.25", "1 2", "1.27"], "line 3"),
        (["1.25", "1.2.3"], "line 3"),
        (["1.25", "1_000"], "line 3"),
        (["1.25", "(-1)"], "line 3"),
        (["1.25", "1.3%", "1.27"], "line 3, column A: the column mixes"),
        (["x", "x", "1.25"], "line 2.*--missing 'x'"),
    ],
)
def test_doubt_is_refused(read, cells, message):
    with pytest.raises(ValueError, match=message):
        read(column(*cells))


def test_the_flags_settle_it(read):
    assert values(read(column("1,234", "1,240"), decimal=",")) == [1.234, 1.24]
    assert values(read(column("1,234", "1,240"), decimal=".")) == [1234, 1240]
    assert values(read(column("x", "0.00", "1.25"), missing=("X", "0"))) == [1.25]


def test_a_file_may_declare_its_own_mark(read):
    reading = read("Missing values are shown as 9999.\n" + column("1.5", "9999.0"))
    assert values(reading) == [1.5]
    assert "took 9999 for missing" in said(reading)


def test_a_column_of_numbers_with_units_is_not_skipped_as_text(read):
    with pytest.raises(ValueError, match=r"line 2, column B: '1\.2K'"):
        read("date,A,B\n2024-01-02,1,1.2K\n2024-01-03,2,1.3K\n")
