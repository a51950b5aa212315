import gzip
import io
import pickle
import re
import zipfile
from datetime import datetime, timedelta

import h5py
import numpy as np
import openpyxl
import pytest
from scipy.io import savemat
from support import SAMPLES

from agents.data import load_data, read_log
from agents.logs.readers import limits
from tddp_gym import TddpError, TddpWarning

T, Y, U = LOG = np.array([np.arange(60) / 2, np.round(20 + np.sin(np.arange(60)), 3), np.arange(60) % 7 / 4])
ROWS = LOG.T.tolist()
HEADER = ["time", "y", "u"]


def assert_whole(data):
    (run,) = data.episodes
    assert data.dt == 0.5
    assert np.array_equal(np.hstack([run.states, run.inputs]), LOG[1:].T)


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


def stamped(stamp):
    return [HEADER, *([stamp(t), y, u] for t, y, u in ROWS)]


SHEETS = {
    "plain": [HEADER, *ROWS],
    "title and margin": [["Run 7"], [], *([None, *row] for row in [HEADER, ["s", "K", "%"], *ROWS])],
    "notes beside": [HEADER, [*ROWS[0], None, "door open"], *ROWS[1:]],
    "an empty column": [[*HEADER, "remark"], *ROWS],
    "dates": stamped(lambda t: datetime(2024, 2, 29, 23, 59, 50) + timedelta(seconds=t)),
    "times of day": stamped(lambda t: (datetime(2024, 1, 1, 9) + timedelta(seconds=t)).time()),
    "durations": stamped(lambda t: timedelta(seconds=86_390 + t)),
    "times of day across midnight": stamped(lambda t: (datetime(2024, 1, 1, 23, 59, 50) + timedelta(seconds=t)).time()),
    "a merged header": [["time (s)", "Loop 1", None], [None, "y", "u"], *ROWS],
    "names in two rows": [[None, "y", "Valve"], ["time (s)", "raw", "u"], *ROWS],
    "a row for each reading": [["time (s)", "tag", "value"]]
    + [[row[0], tag, row[column]] for column, tag in ((1, "y"), (2, "u")) for row in ROWS],
    "some numbers as text": [
        HEADER,
        *ROWS[:30],
        *([str(value).replace(".", ",") for value in row] for row in ROWS[30:]),
    ],
}


@pytest.mark.filterwarnings("ignore:.*taken to hold")
@pytest.mark.parametrize("name", SHEETS)
def test_workbooks(tmp_path, name):
    assert_whole(read_log(workbook(tmp_path / "log.xlsx", about=[["y", "u"]], run=SHEETS[name]), "y", "u"))


def test_a_heading_over_several_columns_tells_them_apart(tmp_path):
    header = [["time (s)", "A", None, "B", None], [None, "PV", "OP", "PV", "OP"]]
    path = workbook(tmp_path / "log.xlsx", run=header + [[t, 0, 0, y, u] for t, y, u in ROWS])
    assert_whole(read_log(path, "B PV", "B OP"))


def rewritten(path, *replacements):
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name).decode() for name in archive.namelist()}
    for old, new in replacements:
        assert any(re.search(old, content) for content in members.values())
        members = {name: re.sub(old, new, content) for name, content in members.items()}
    path.write_bytes(zipped(**members))
    return path


def test_strict_open_xml(tmp_path):
    strict = (r"schemas.openxmlformats.org/(spreadsheetml|officeDocument)/2006/", r"purl.oclc.org/ooxml/\1/")
    assert_whole(read_log(rewritten(workbook(tmp_path / "log.xlsx", run=SHEETS["plain"]), strict), "y", "u"))


def test_formulas_count_by_their_values(tmp_path):
    path = workbook(tmp_path / "log.xlsx", run=[HEADER, *([t, y, f"={u}"] for t, y, u in ROWS)])
    for stored in ("", "0"):
        with pytest.raises(TddpError, match="row 2: column 'u' holds formulas without their values"):
            read_log(rewritten(path, (r"</f><v.*?</c>", f"</f><v>{stored}</v></c>")), "y", "u")
    assert_whole(read_log(rewritten(path, (r"<f>(.*?)</f><v>0", r"<f>\1</f><v>\1")), "y", "u"))


def test_an_excel_97_workbook():
    assert_whole(read_log(SAMPLES / "midnight.xls", "y", "u"))
    assert_whole(read_log(SAMPLES / "log.xls", "y", "u"))


def test_sheets_and_their_columns_can_be_chosen(tmp_path):
    path = workbook(tmp_path / "log.bin", a=[HEADER, *ROWS[:9]], b=[HEADER, *ROWS], bare=ROWS)
    with pytest.warns(TddpWarning, match="sheet 'a': left out 'b'.*--sheet"):
        assert read_log(path, "y", "u").steps == 8
    assert_whole(read_log(path, "y", "u", sheet="B"))
    assert_whole(read_log(path, 2, 3, time=1, sheet="bare"))
    with pytest.raises(TddpError, match=r"no sheet 'c'.*'a', 'b'"):
        read_log(path, "y", "u", sheet="c")
    with pytest.raises(TddpError, match=r"sheet 'a', row 1: there is no column 'x'.*'time', 'y', 'u'"):
        read_log(path, "x", "u")


@pytest.mark.parametrize("options", [{}, {"do_compression": True}, {"oned_as": "column"}, {"format": "4"}])
def test_matlab_vectors(tmp_path, options):
    savemat(tmp_path / "log.mat", {"gain": 3.0, "note": "run 7", "poles": [1, 2], "t": T, "y": Y, "u": U}, **options)
    assert_whole(read_log(tmp_path / "log.mat", "y", "u"))


def simulink(*labels):
    signals = np.zeros((1, 2), [("values", object), ("dimensions", object), ("label", object)])
    signals[0] = [(values[:, None], 1, label) for values, label in zip((Y, U), labels, strict=True)]
    return {"time": T[:, None], "signals": signals, "blockName": "model/Scope"}


@pytest.mark.parametrize(
    ("variables", "y", "u", "time"),
    [
        ({"result": LOG.T}, 2, 3, 1),
        ({"t": T, "y": Y, "u": U, "raw": {"y": np.ones(99), "u": np.ones(99)}}, "y", "u", None),
        ({"t": T, "y": Y, "u": U, "Y": np.ones(99), "U": np.ones(99), "T": Y}, "y", "u", None),
        ({"a": {"time": 3 * T, "y": U}, "b": {"time": T, "y": Y, "u": U}}, "b.y", "u", None),
        ({"t": T, "y": Y, "u": U, "image": np.zeros((60, 3_000), np.uint8)}, "y", "u", None),
        ({"scope": simulink("level", "<valve>")}, "level", "valve", None),
        ({"out": {"scope": simulink("", "")}}, "scope.signals(1).values", "signals2.values", None),
        ({"result": LOG}, "result:2", "result:3", "result:1"),
        ({"run": {"time": T, "y": Y, "u": U}}, "y", "run.u", None),
        ({"tout": T, "a": {"values": Y}, "b": {"values": U}}, "a.values", "b.values", None),
        (
            {"out": {"time": T, "signals": [{"values": Y}, {"values": U}]}},
            "out.signals1.values",
            "out.signals2.values",
            None,
        ),
    ],
)
def test_matlab_matrices_and_structures(tmp_path, variables, y, u, time):
    savemat(tmp_path / "log.mat", variables)
    assert_whole(read_log(tmp_path / "log.mat", y, u, time=time))


def test_a_matlab_matrix_stands_for_all_its_columns(tmp_path):
    savemat(tmp_path / "log.mat", {"x": LOG[:2].T, "u": U})
    data = read_log(tmp_path / "log.mat", "x", "u", dt=2)
    assert data.signal_names == ("x:1", "x:2", "u")
    assert np.array_equal(data.episodes[0].states, LOG[:2].T)
    with pytest.raises(TddpError, match=r"It holds x \(60 × 2\), u \(60 × 1\)"):
        read_log(tmp_path / "log.mat", "y", "u", dt=2)


def matlab_73(path, **variables):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            file.create_dataset(name, data=np.atleast_2d(value), compression="gzip")
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


def test_simulinks_signals_in_matlab_73(tmp_path):
    matlab_73(tmp_path / "log.mat", **{"out/time": T, "#refs#/a": Y, "#refs#/b": U})
    with h5py.File(tmp_path / "log.mat", "r+") as file:
        references = [[file["#refs#/a"].ref], [file["#refs#/b"].ref]]
        file.create_dataset("out/signals/values", data=references, dtype=h5py.ref_dtype)
    assert_whole(read_log(tmp_path / "log.mat", "signals(1).values", "signals(2).values"))


def test_a_matlab_name_is_never_settled_by_length(tmp_path):
    savemat(tmp_path / "log.mat", {"a": {"y": Y}, "b": {"y": np.ones(99)}, "u": U})
    with pytest.raises(TddpError, match=r"several variables named 'y'. Choose from 'a.y', 'b.y'"):
        read_log(tmp_path / "log.mat", "y", "u", dt=1)
    with pytest.raises(TddpError, match="of one length"):
        read_log(tmp_path / "log.mat", "b.y", "u", dt=1)


def test_matlab_73(tmp_path):
    matlab_73(tmp_path / "log.mat", t=T, both=LOG[1:])
    assert_whole(read_log(tmp_path / "log.mat", "both:1", "both:2"))


def zipped(**members):
    with zipfile.ZipFile(packed := io.BytesIO(), "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return packed.getvalue()


@pytest.mark.parametrize("columns", [("y", "u"), (1, 2)])
@pytest.mark.parametrize(
    "content",
    [
        np.random.default_rng(0).bytes(5_000),
        LOG.tobytes(),
        np.arange(900, dtype=np.int16).tobytes(),
        bytes(100),
        pickle.dumps(ROWS),
        gzip.compress(b"y,u\n1,2\n"),
        zipped(log="y,u\n1,2\n"),
        b"%PDF-1.4\n1 0 obj\n",
        (SAMPLES.parent.parent / "docs/images/stability.png").read_bytes(),
    ],
    ids=["random", "doubles", "integers", "zeros", "pickle", "gzip", "zip", "pdf", "png"],
)
def test_any_other_binary_file_gets_one_short_message(tmp_path, content, columns):
    (tmp_path / "log.dat").write_bytes(content)
    with pytest.raises(TddpError, match=r"^\S+ is not text, an Excel workbook or a MATLAB file. Save the log as CSV.$"):
        read_log(tmp_path / "log.dat", *columns, dt=1)


def test_truncated_files_are_called_damaged(tmp_path):
    savemat(tmp_path / "log.mat", {"y": Y, "u": U}, do_compression=True)
    (tmp_path / "log.xls").write_bytes((SAMPLES / "log.xls").read_bytes())
    for path in (workbook(tmp_path / "log.xlsx", run=SHEETS["plain"]), tmp_path / "log.mat", tmp_path / "log.xls"):
        path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
        with pytest.raises(TddpError, match="is damaged"):
            read_log(path, "y", "u", dt=1)


def test_the_size_limit_holds_for_what_a_file_unpacks_to(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "MAX_BYTES", 50_000)
    zeros = np.zeros(10_000)
    workbook(tmp_path / "log.xlsx", run=[HEADER] + [[0, 0, 0]] * 900)
    savemat(tmp_path / "log.mat", {"run": {"y": zeros, "u": U}}, do_compression=True)
    matlab_73(tmp_path / "new.mat", y=zeros, u=zeros)
    for name in ("log.xlsx", "log.mat", "new.mat"):
        with pytest.raises(TddpError, match=r"larger than the limit .* once unpacked"):
            read_log(tmp_path / name, "y", "u", dt=1)
    np.savez_compressed(tmp_path / "log.npz", states=zeros, inputs=zeros, dt=1)
    with pytest.raises(TddpError, match="once unpacked"):
        load_data(tmp_path / "log.npz")
    (tmp_path / "log.csv").write_text("y,u\n" * 20_000)
    with pytest.raises(TddpError, match="larger than the limit"):
        read_log(tmp_path / "log.csv", "y", "u", dt=1)
