"""JMVA files give JMVA's answers, or a refusal where those are not exact."""

import math
import re
from pathlib import Path

import pytest
from defusedxml import ElementTree

from qjax import ModelError, files

SAMPLES = Path(__file__).parents[3] / "shared" / "jmva"
needs_samples = pytest.mark.skipif(
    not SAMPLES.is_dir(), reason="JMT's sample files are GPL, so they live in ../shared/jmva"
)
MEASURES = {
    "Number of Customers": "queue_length",
    "Throughput": "throughput",
    "Residence time": "residence_time",
    "Utilization": "class_utilization",
}

MODEL = """<?xml version="1.0" encoding="UTF-8"?>
<model><description><![CDATA[Two kinds of work]]></description><parameters>
<classes number="2">
  <closedclass name="Night batch" population="2.0" priority="1"/>
  <closedclass name="Café" population="1" priority="1"/>
</classes>
<stations number="3">
  <delaystation name="Users"><servicetimes>
    <servicetime customerclass="Café">4</servicetime>
    <servicetime customerclass="Night batch">0.0</servicetime>
  </servicetimes></delaystation>
  <listation name="CPU" servers="2"><servicetimes>
    <servicetime customerclass="Night batch">1.0E-1</servicetime>
    <servicetime customerclass="Café">0.2</servicetime>
  </servicetimes><visits>
    <visit customerclass="Night batch">7</visit><visit customerclass="Café">0</visit>
  </visits></listation>
  <ldstation name="Disk" servers="1"><servicetimes>
    <servicetimes customerclass="Night batch">1.0;0.5;0.25;0.0</servicetimes>
    <servicetimes customerclass="Café">3.0; 1.5; 0.75;</servicetimes>
  </servicetimes><visits>
    <visit customerclass="Night batch">1</visit><visit customerclass="Café">2</visit>
  </visits></ldstation>
</stations></parameters>
<whatIf type="Customer Numbers" values="1.0;2.0"/><solutions ok="true"/><solutions ok="true"/>
</model>"""


def read(folder, text, encoding="utf-8"):
    (folder / "model.JMVA").write_bytes(text.encode(encoding))
    return files.read(folder / "model.JMVA")


@needs_samples
@pytest.mark.parametrize(
    ("name", "count"), [("3c_3stat_mixed.jmva", 36), ("1cl_2stat_loaddep.jmva", 8)]
)
def test_a_sample_gives_the_answers_stored_in_it(name, count):
    stations = files.read(SAMPLES / name).solve().to_dict()["stations"]
    pairs = [
        (
            stations[station.get("station")][MEASURES[measure.get("measureType")]][
                results.get("customerclass")
            ],
            float(measure.get("meanValue")),
        )
        for station in ElementTree.parse(SAMPLES / name).iter("stationresults")
        for results in station
        for measure in results
    ]
    assert len(pairs) == count
    assert [ours for ours, _ in pairs] == pytest.approx([theirs for _, theirs in pairs], rel=1e-9)


@needs_samples
def test_the_sample_without_a_product_form_is_refused():
    with pytest.raises(ModelError, match=r"stations\.Station2 .* not proportional.* product form"):
        files.read(SAMPLES / "20200822_2cl_closedopen_2stat_LILD.jmva")


@pytest.mark.parametrize("encoding", ["UTF-8", "UTF-16", "ISO-8859-1", "macintosh"])
def test_jmva_becomes_the_same_document_as_toml_would(tmp_path, encoding):
    def by_class(batch, cafe):
        return {"Night batch": batch, "Café": cafe}

    file = read(tmp_path, MODEL.replace("UTF-8", encoding), encoding)
    assert file.document == {
        "kind": "network",
        "description": "Two kinds of work",
        "classes": by_class({"population": 2}, {"population": 1}),
        "stations": {
            "Users": {
                "servers": math.inf,
                "service_time": by_class(0, 4),
                "visits": by_class(1, 1),
            },
            "CPU": {"servers": 2, "service_time": by_class(0.1, 0.2), "visits": by_class(7, 0)},
            "Disk": {
                "servers": 1,
                "service_time": by_class(1, 3),
                "visits": by_class(1, 2),
                "rates": [1, 2, 4],
            },
        },
    }


def test_the_times_of_a_class_that_does_not_visit_need_not_be_proportional(tmp_path):
    text = MODEL.replace("1.5; 0.75", "9; 9").replace('"Café">2<', '"Café">0<')
    assert read(tmp_path, text).document["stations"]["Disk"]["rates"] == [1, 2, 4]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("0.75", "0.8", "stations.Disk has load-dependent times that are not proportional"),
        ("1.0;0.5", "1.0;0", "stations.Disk serves 'Night batch' in a time of 0"),
        ('"Disk" servers="1"', '"Disk" servers="2"', "stations.Disk has 2 servers and load-dep"),
        ("listation", "prsstation", "stations.CPU is a priority station"),
        ("listation", "holstation", "stations.CPU is a priority station"),
        ("listation", "lisstation", "Did you mean listation?"),
        ("</stations>", "</stations><blockingRegion/>", "has a blocking region"),
        ("<model>", '<!DOCTYPE model [<!ENTITY a "b">]><model>', "declares entities"),
        ("model>", "project>", "starts with <project>"),
        ('"2.0"', '"2.5"', 'classes."Night batch".population is 2.5'),
        ('population="1"', "", "classes.Café has no population"),
        ('name="CPU"', 'name="Disk"', "<stations> has 'Disk' twice"),
        ('"Café">0.2', '"Cafe">0.2', "Did you mean Café?"),
        ('<visit customerclass="Café">0</visit>', "", "stations.CPU lacks the class 'Café'"),
        (">0.2<", ">0,2<", "stations.CPU.service_time.Café is '0,2'"),
        ("</classes>", "</class>", "Line 6 is not valid XML"),
    ],
)
def test_a_fault_is_named(tmp_path, old, new, message):
    with pytest.raises(ModelError, match=rf"model\.JMVA: .*{re.escape(message)}"):
        read(tmp_path, MODEL.replace(old, new))
