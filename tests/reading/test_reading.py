"""Logs as people save them: each gives the clean file's numbers, or an error with the cause."""

import datetime
from pathlib import Path

import numpy as np
import openpyxl
import pandas
import pytest
import scipy.io
from helpers import SAMPLES

import zonojax as zj
from zonojax.logs.reading.layout import LogLayout

STUDY = zj.load_study(SAMPLES / "tclab.toml")
CLEAN = "Time,T1,Q1\n0,20.25,50\n1,20.5,52.5\n2,21.125,55\n3,21.5,1250\n"
FRAME = pandas.DataFrame(
    {"Time": range(4), "T1": [20.25, 20.5, 21.125, 21.5], "Q1": [50, 52.5, 55, 1250]}
)
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


def read(log, **layout):
    if isinstance(log, str | bytes):
        Path("log.csv").write_bytes(log.encode() if isinstance(log, str) else log)
        log = Path("log.csv")
    return LogLayout.of({**STUDY.log, **layout}, STUDY.plant_at(0)).read(
        log, last_input_matters=True
    )


def timed(*times):
    return FRAME.assign(Time=times).to_csv(index=False)


def assert_clean(log):
    assert log.outputs.ravel().tolist() == [0, 0.25, 0.875, 1.25]
    assert log.inputs.ravel().tolist() == [50, 52.5, 55, 1250]
    assert np.diff(log.times).tolist() == [1, 1, 1]


SAME = {
    "clean": CLEAN,
    "semicolons": CLEAN.replace(",", ";"),
    "tabs": CLEAN.replace(",", "\t"),
    "spaces": CLEAN.replace(",", "   "),
    "decimal commas": EUROPEAN,
    "decimal commas and spaces": EUROPEAN.replace(";", " "),
    "quoted decimal commas": FRAME.to_csv(index=False, decimal=","),
    "thousands": EUROPEAN.replace("1250", "1.250,0"),
    "quoted thousands": CLEAN.replace("1250", '"1,250"'),
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-le"),
    "windows-1252": CLEAN.replace("T1", "T1 (°C)").encode("cp1252"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "titles": "sep=,\nHeater test, run 3\n# Time, T1, Q1 follow\n\n" + CLEAN,
    "header as a comment": "# " + CLEAN,
    "names": CLEAN.replace("Time,T1,Q1", " TIME , t 1,q1 "),
    "extra columns": FRAME.assign(note="a, b", T11=0).to_csv(),
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "blank rows": CLEAN.replace("\n1,", "\n\n,,\n# pause\n1,"),
    "no header": FRAME[["Time", "Q1", "T1"]].to_csv(index=False, header=False),
    "no header, with spaces": FRAME[["Time", "Q1", "T1"]].to_csv(
        index=False, header=False, sep=" "
    ),
    "a note on one row": CLEAN.replace("Q1", "Q1,note").replace("52.5", "52.5,door open"),
    "days": timed("23:59:58", "23:59:59", "1 day, 0:00:00", "1 day, 0:00:01"),
    "units": CLEAN.replace("Q1\n", "Q1\ns,°C,%\n"),
    "totals": CLEAN + "Total,83.375,1407.5\nAverage,20.84,351.9\n",
    "a code fence": f"```csv\n{CLEAN}```\n",
    "wide digits": CLEAN.replace("20.5", "２０．５"),
    "no units": CLEAN.replace("Q1\n", "Q1\n-,-,-\n"),
    "clock over midnight": timed("23:59:58", "23:59:59", "00:00:00", "00:00:01"),
    "twelve hours": timed("11:59:58 AM", "11:59:59 AM", "12:00:00 PM", "12:00:01 PM"),
    "minutes": timed("59:58.0", "59:59.0", "00:00.0", "00:01.0"),
    "iso dates": timed(*pandas.date_range("2024-02-29 23:59:58", periods=4, freq="s").astype(str)),
    "day first": timed(
        "01/02/2024 23:59:58", "01/02/2024 23:59:59", "02/02/2024 00:00:00", "02/02/2024 00:00:01"
    ),
    "month first": timed(
        "01/02/2024 23:59:58", "01/02/2024 23:59:59", "01/03/2024 00:00:00", "01/03/2024 00:00:01"
    ),
    "dates between spaces": timed(
        *pandas.date_range("2024-01-01 10:00", periods=4, freq="s").astype(str)
    ).replace(",", " "),
}


@pytest.mark.parametrize("name", SAME)
def test_a_variant_reads_as_the_clean_file(name):
    assert_clean(read(SAME[name]))


def test_workbooks_and_data_frames():
    dated = FRAME.assign(Time=pandas.date_range("2024-01-01", periods=4, freq="s"))
    with pandas.ExcelWriter("log.xlsx") as book:
        pandas.DataFrame({"notes": ["x"]}).to_excel(book, sheet_name="cover")
        dated.to_excel(book, sheet_name="data", startrow=2)
    for log in (
        Path("log.xlsx"),
        FRAME,
        dated.set_index("Time"),
        FRAME.assign(Time=pandas.to_timedelta(FRAME.Time, "s")),
    ):
        assert_clean(read(log))


@pytest.mark.parametrize("cell", ["", "NaN", "n/a", "#N/A"])
def test_an_empty_measurement_stays_missing(cell):
    assert np.isnan(read(CLEAN.replace("20.5", cell)).outputs).ravel().tolist() == [
        False,
        True,
        False,
        False,
    ]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (CLEAN.replace("52.5", ""), r"row 1 \(line 3\): Q1 is missing"),
        (CLEAN.replace("20.5", "err"), r"row 1 \(line 3\): T1 is 'err'"),
        (CLEAN.replace("20.5", "inf"), "T1 is 'inf'"),
        (CLEAN.replace("20.25", ""), "output_origin"),
        (timed(0, 1, 2, 5e9), "too many skipped samples.*row 3"),
        (timed(0, 1, 1.1, 2.1), "row 2 .* extra row"),
        (CLEAN.replace("\n1,", "\n#####,"), "row 1 .* the time is '#####'"),
        (CLEAN.replace("\n1,", "\n#1,"), "row 1 .* the time is '#1'"),
        (CLEAN.replace("20.5,", ""), "line 3 has 2 cells"),
        (FRAME.assign(x=1).to_csv(index=False).replace("20.5,", ""), "line 3 has 3 cells"),
        ("0,20\n1,21\n", "2 columns and no header"),
        (timed(0, 2, 1, 3), "row 2 .* not later"),
        (timed(0, 1, 1, 2), "row 2 .* not later"),
        (timed(0, 1, "", 3), "row 2 .* the time is ''"),
        (CLEAN.replace(".", ","), "line 2 has 4 cells.*decimal commas"),
        (CLEAN.replace("20.5", "").replace(",", " "), "line 3 has 2 cells"),
        ("Time;T1;Q1\n0;20,125;50\n1;21,500;50\n", "decimals or thousands"),
        (EUROPEAN.replace("20,5", "20.5"), "mixes decimal marks"),
        (CLEAN.replace("T1", "T_11"), "unknown column 'T1'. Did you mean 'T_11'"),
        (FRAME.assign(x=1).to_csv(index=False).replace("x", "T1"), "2 columns"),
        ("Time,T1,Q1\n", "no rows"),
        ("", "is empty"),
        (CLEAN.replace("\n0,", "\n#DIV/0!,"), "row 0 .* the time is '#DIV/0!'"),
        (b"\x89PNG\x00\x01\x81", "not a text file"),
    ],
)
def test_a_doubtful_log_is_refused_with_its_cause(text, words):
    with pytest.raises(zj.InputError, match=words):
        read(text)


def test_a_row_that_starts_with_an_error_code_is_no_comment():
    layout = LogLayout.of({"inputs": ["u"], "outputs": ["y"]}, STUDY.plant_at(0))
    Path("log.csv").write_text("y,u\n1,5\n#N/A,6\n# a note\n3,7\n")
    assert layout.read(Path("log.csv"), True).inputs.ravel().tolist() == [5, 6, 7]


def test_settings_resolve_doubts():
    assert read("Time;T1;Q1\n0;20,125;50\n1;21,500;50\n", decimal=",").outputs[1] == 1.375
    with pytest.raises(zj.InputError, match="sample time is 0.5"):
        read(CLEAN, sample_time=0.5)


def test_columns_by_number_and_what_was_assumed():
    bare = FRAME.assign(x=9).to_csv(index=False, header=False)
    for text in (bare, CLEAN):
        assert_clean(read(text, time=1, outputs=[2], inputs=[3]))
    assert "taken to be Time, Q1, T1" in read(SAME["no header"]).remarks[0]
    assert "'T1 (°C)' is read as 'T1'" in read(SAME["windows-1252"]).remarks[0]
    assert read(timed(0, 1, 2, 5)).grid.samples.tolist() == [0, 1, 2, 5]


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [("T1 (tank 2)", "T1 (tank 1)"), ("T1 [rad/s]", "T1 [rpm]"), ("T1 [mW]", "T1 [MW]")],
)
def test_another_bracket_is_another_column(ours, theirs):
    with pytest.raises(zj.InputError, match="unknown column"):
        read(CLEAN.replace("T1", theirs), outputs=[ours])


def test_no_column_serves_twice():
    with pytest.raises(zj.InputError, match="named twice"):
        read(CLEAN, outputs=["Q1"])
    with pytest.raises(zj.InputError, match="one column, 'Q1', for both"):
        read(CLEAN, outputs=["q1"])


def test_cells_of_workbooks():
    def workbook(**columns):
        book = openpyxl.Workbook()
        cells = {**FRAME.to_dict("list"), **columns}
        for row in [list(cells), *zip(*cells.values())]:
            book.active.append(row)
        book.save("log.xlsx")
        return Path("log.xlsx")

    assert_clean(read(workbook(Time=[datetime.timedelta(seconds=86_398 + k) for k in range(4)])))
    with pytest.raises(zj.InputError, match="T1 is '#DIV/0!'"):
        read(workbook(T1=[1, "#DIV/0!", 2, 3]))
    with pytest.raises(zj.InputError, match="formula =A3 with no stored value"):
        read(workbook(T1=[1, "=A3", 2, 3]))


def test_matlab_files():
    vectors = {name: FRAME[name].to_numpy() for name in FRAME}
    contents = [
        vectors | {"note": "text"},
        {"run": vectors},
        {"Time": vectors["Time"], "T": np.c_[vectors["T1"], np.ones(4)], "Q": vectors["Q1"]},
        {"data": FRAME[["Time", "Q1", "T1"]].to_numpy()},
    ]
    for content in contents:
        scipy.io.savemat("log.mat", content, do_compression=True)
        assert_clean(read(Path("log.mat")))
    scipy.io.savemat("log.mat", vectors | {"T1": np.ones(3)})
    with pytest.raises(zj.InputError, match="different lengths"):
        read(Path("log.mat"))
    Path("log.mat").write_text("# Created by Octave 9\n# name: T1\n 1 2\n")
    with pytest.raises(zj.InputError, match="Octave's own format.*-v7"):
        read(Path("log.mat"))
