"""Whatever becomes of a valid file, reading it gives usable data or a `TddpError`.

Set TDDP_MUTATIONS to try more than the usual few.
"""

import io
import os
import random
import re
import warnings
import zipfile
from datetime import datetime, timedelta

import numpy as np
import openpyxl
import pytest
from scipy.io import savemat
from support import SAMPLES

from agents.data import load_data, read_log
from tddp_gym import TddpError, TddpWarning

MUTATIONS = int(os.environ.get("TDDP_MUTATIONS", 20))
ROWS = [(row / 2, round(20 + np.sin(row / 3), 2), row // 5 % 2) for row in range(40)]
STAMPED = [(datetime(2024, 1, 31, 23, 50) + timedelta(minutes=2 * t), y, u) for t, y, u in ROWS]
PIECES = (
    *(b"", b"\n", b"\r", b",", b";", b'"', b" ", b"\0", b"\xff", b"-", b":", b"=", b"%", b"0", b"e", "٣²".encode()),
    *(b"1e308", b"-1e308", b"1e-320", b"9" * 30, b"nan", b"inf", b"-127", b"Bad", b"Total", b"y", b"time"),
    *(b"31/02/2024", b"9999-12-31", b"25:61", b"0:00", b"PM", b"+99:99", b"lead_in", b"episode"),
)


def lines(header, form, rows=ROWS):
    return (header + "".join(form.format(*row) + "\n" for row in rows)).encode()


def saved(write):
    write(file := io.BytesIO())
    return file.getvalue()


def workbook(file):
    book = openpyxl.Workbook()
    for row in [("time", "y", "u"), *STAMPED]:
        book.active.append(row)
    book.save(file)


COLUMNS = dict(zip("tyu", np.transpose(ROWS), strict=True))
FILES = {
    "plain.csv": lines("time,y,u\n", "{},{},{}"),
    "european.csv": lines("Run 7\nZeit;y;u;Quality\ns;°C;%;\n", "{};{};{}%;Good").replace(b".", b","),
    "dates.csv": lines("date,time,y,u\n", "{0:%d/%m/%Y},{0:%I:%M %p} CET,{1},{2}", STAMPED),
    "minutes.csv": lines("time\ty\tu\n", "{0:%H:%M}\t{1}\t{2}", STAMPED),
    "episodes.csv": lines("episode,time,y,u,lead_in\n", "{2},{0},{1},{2},0"),
    "on_change.csv": lines("time,y,u\n", "{0},{1},\n{0},,{2}"),
    "long.csv": lines("tag,value,when\n", "y,{1},{0}\nu,{2},{0}", STAMPED),
    "keys.log": lines("", "Stats {}: tool: y={} u={}"),
    "log.xlsx": saved(workbook),
    "log.xls": (SAMPLES / "midnight.xls").read_bytes(),
    "log.mat": saved(lambda file: savemat(file, {"run": COLUMNS}, do_compression=True)),
    "plain.mat": saved(lambda file: savemat(file, {"note": "run 7", "run": COLUMNS})),
    "log.npz": saved(lambda file: np.savez(file, states=COLUMNS["y"], inputs=COLUMNS["u"], dt=1, episode=COLUMNS["u"])),
}


def mutated(content, draw):
    """With a few of its bytes, words or lines lost, replaced, repeated or moved."""
    for _ in range(draw.choice([1, 1, 2, 5])):
        parts = re.findall(draw.choice([rb"(?s).", rb"[\w.]+|[^\w.]", rb"[^\n]*\n?"]), content) or [b""]
        start = draw.randrange(min(len(parts), draw.choice([8, len(parts), len(parts)])))
        end = start + draw.choice([1, 1, 1, 3, len(parts)])
        piece = draw.choice(PIECES)
        span = parts[start:end]
        overwritten = [bytes([draw.randrange(20)]) * len(b"".join(span))]
        parts[start:end] = draw.choice([[], overwritten, [piece], [piece], [piece, *span], span * 2, span[::-1]])
        content = b"".join(parts)
        if draw.random() < 0.15:
            content = content.replace(b"".join(span) or b"0", piece)
    return content


def mutated_inside(content, draw):
    """A damaged archive fails its checksum, so this damages one of its members."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive, zipfile.ZipFile(file := io.BytesIO(), "w") as copy:
        names = archive.namelist()
        chosen = draw.choice([*names, max(names, key=lambda name: ("sheet1" in name, len(name)))])
        for name in names:
            copy.writestr(name, mutated(archive.read(name), draw) if name == chosen else archive.read(name))
    return file.getvalue()


def read(path, draw):
    if path.suffix == ".npz":
        return load_data(path)
    options = draw.choice([{}, {}, {"dt": 0.5}, {"dt": 60}, {"time_unit": "min"}])
    return read_log(path, *draw.choice([("y", "u"), ("y", "u"), (2, 3)]), **options)


@pytest.mark.parametrize("name", FILES)
def test_a_mutated_file_gives_data_or_a_clear_error(tmp_path, name):
    path, outcomes = tmp_path / name, set()
    for seed in range(MUTATIONS):
        draw = random.Random(seed)
        mutate = mutated_inside if FILES[name].startswith(b"PK") and seed % 4 else mutated
        path.write_bytes(mutate(FILES[name], draw) if seed else FILES[name])
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", TddpWarning)
                data = read(path, draw)
        except TddpError as error:
            outcomes.add("refused")
            message = str(error)
        else:
            outcomes.add("read")
            message = ""
            assert 0 < data.dt < np.inf, seed
            assert np.isfinite(data.stacked()).all(), seed
        assert len(message) < 2_000, seed
    assert outcomes == {"read", "refused"}
