"""`qjax sweep` on an M/M/1 queue, whose response time is 1/(4 − λ)."""

import csv
import errno
import io
import json
import os
from pathlib import Path

import pytest

RATE, TIME = "classes.api.arrival_rate", "classes.api.response_time"
SERVERS = "stations.db.servers"


def rows(text):
    return list(csv.DictReader(io.StringIO(text)))


def test_the_csv_has_paths_for_headers_and_marks_an_unstable_point(qjax):
    found = rows(qjax("sweep", "queue.toml", "--vary", f"{RATE}=0.1:4.1:21", "--of", TIME))
    assert list(found[0]) == [RATE, TIME, "status"]
    assert [row[RATE] for row in found[:3]] == ["0.1", "0.3", "0.5"]
    for row in found[:-1]:
        assert (float(row[TIME]), row["status"]) == (
            pytest.approx(1 / (4 - float(row[RATE]))),
            "ok",
        )
    assert found[-1][TIME] == ""
    assert "overloaded" in found[-1]["status"]


def test_a_range_of_counts_takes_each_whole_number_once(qjax, qjax_json):
    output = qjax_json("sweep", "queue.toml", "--vary", f"{SERVERS}=0:1:9", "-o", "out.json")
    assert [(p[SERVERS], p[TIME]) for p in output["points"]] == [(0, None), (1, pytest.approx(0.5))]
    assert json.loads(Path("out.json").read_text())["points"] == output["points"]


def test_a_grid_has_a_cost_column_and_a_tied_path(qjax):
    vary = ["--vary", f"{SERVERS}=1:3", "--vary", f"{RATE}=min(5, 7 - {SERVERS})"]
    of = ["--of", f"cost=10*{SERVERS}", "--of", "stations.db.utilization"]
    found = rows(qjax("sweep", "queue.toml", *vary, *of))
    assert [[*row.values()][:3] for row in found] == [
        ["1", "5", ""],
        ["2", "5", "20"],
        ["3", "4", "30"],
    ]
    assert list(found[0])[:3] == [SERVERS, RATE, "cost"]
    assert float(found[2]["stations.db.utilization"]) == pytest.approx(4 * 0.25 / 3)
    assert "Saved 3 points" in qjax(
        "sweep", "queue.toml", *vary, *of, "-o", "out.csv", "--plot", "out.svg"
    )


def test_files_are_written_and_no_cell_starts_a_formula(qjax):
    Path("odd.toml").write_text(
        '[classes."=1+1"]\narrival_rate = 2\n[stations."@λ$x$"]\ndemand = 0.25', "utf-8"
    )
    vary = ["sweep", "odd.toml", "--vary", 'classes."=1+1".arrival_rate=3,5']
    assert "1 has no solution" in qjax(*vary, "-o", "out.csv", "--plot", "out.png")
    text = Path("out.csv").read_text("utf-8")
    assert float(rows(text)[0]['stations."@λ$x$".utilization']) == pytest.approx(0.75)
    assert not [c for row in csv.reader(io.StringIO(text)) for c in row if c[:1] in set("=+-@")]
    assert Path("out.png").read_bytes().startswith(b"\x89PNG")


def test_a_full_disk_leaves_the_earlier_file(qjax, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    Path("out.csv").write_text("earlier")
    monkeypatch.setattr(os, "fsync", full)
    assert "No space" in qjax(
        "sweep", "queue.toml", "--vary", f"{RATE}=1", "-o", "out.csv", status=2
    )
    assert Path("out.csv").read_text() == "earlier"
    assert sorted(os.listdir()) == ["out.csv", "queue.toml"]


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ([RATE], "expected PATH=LOW:HIGH:COUNT"),
        ([f"{RATE}=1:2"], "three parts"),
        ([f"{RATE}=0,5:2:3"], "'0,5' is not a number"),
        ([f"{RATE}=1:2:0.1"], "not a step"),
        ([f"{RATE}=1:2:1"], "2 or more"),
        ([f"{RATE}=1:inf:3"], "finite ends"),
        ([f"{RATE}=1:2:1e15"], "too large"),
        ([f"{RATE}=5"], "No point has a solution"),
        ([f"{SERVERS}=1:2.5:2"], "whole numbers"),
        ([f"{SERVERS}=1:2.5"], "whole numbers"),
        ([f"{SERVERS}=1,2.5"], "cannot be 2.5"),
        ([f"{SERVERS}=5:1"], "is empty"),
        ([f"{SERVERS}="], "no values"),
        ([f"{SERVERS}=1:1e12"], "too large"),
        ([f"{RATE}=1", "--vary", f"{RATE}=2"], "already varied"),
        ([f"{RATE}=1", "-o", "link.csv"], "overwrite the input"),
        ([f"{RATE}=1", "-o", "out.xlsx"], ".csv or .json"),
        ([f"{RATE}=1", "-o", "nowhere/out.csv"], "folder does not exist"),
        ([f"{RATE}=1", "-o", "folder.csv"], "not a plain file"),
        ([f"{RATE}=1", "--plot", "out.gif"], ".png, .svg or .pdf"),
        ([f"{SERVERS}=1,inf", "--plot", "out.png"], "cannot show inf"),
        ([f"{SERVERS}=1", "--vary", f"{RATE}=1:2:50", "--plot", "out.png"], "50 curves"),
    ],
)
def test_bad_input_is_refused(qjax, arguments, words):
    os.link("queue.toml", "link.csv")
    os.mkdir("folder.csv")
    assert words in qjax("sweep", "queue.toml", "--vary", *arguments, status=2)
