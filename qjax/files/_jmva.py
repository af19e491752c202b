"""JMVA's XML, from Java Modelling Tools, as a network document."""

import io
import math
from typing import Any
from xml.etree.ElementTree import Element, ParseError
from xml.parsers.expat import ErrorString, ParserCreate

import defusedxml
from defusedxml.ElementTree import iterparse

from qjax._core import key_paths
from qjax._core.errors import ModelError, suggest
from qjax._text import syntax
from qjax._text.disk import MAX_DEPTH
from qjax.files import _schema
from qjax.files._kinds.network.schema import PRIORITIES
from qjax.files._lines import Outline

_CLASSES = {"closedclass": ("population", "population"), "openclass": ("rate", "arrival_rate")}
_STATIONS = ("listation", "ldstation", "delaystation")
_PRIORITY_STATIONS = ("prsstation", "holstation")
_PARAMETERS = ("classes", "stations", "referencestation")
# The document's key for each tag that holds named parts.
_KEYS = {
    "classes": "classes",
    "stations": "stations",
    "servicetimes": "service_time",
    "visits": "visits",
}
# Times that were proportional before a program printed them agree at least this closely.
_PROPORTIONAL = 1e-9


def document(root: Element) -> dict[str, Any]:
    """The model in a JMVA tree. Its stored solutions and what-if settings are not read."""
    if root.tag in ("archive", "sim"):
        raise ModelError(
            "This is a simulation model of JMT's, from JSIMgraph or JSIMwiz, and qjax reads only "
            "JMVA's. Export it to JMVA there, and save it as a .jmva file."
        )
    if root.tag != "model":
        raise ModelError(
            f"The XML starts with <{root.tag}>, but a JMVA model starts with <model>. Open the "
            "model in JMVA, and save it from there."
        )
    if any(element.tag.startswith("blockingregion") for element in root.iter()):
        raise ModelError(
            "The model has a blocking region, so it has no product form. Remove the region."
        )
    parameters = _only(root, "parameters")
    for element in parameters:
        _require_tag(element, _PARAMETERS)
    classes = _classes(_only(parameters, "classes"))
    most = sum(table.get("population", math.inf) for table in classes.values())
    stations = {
        name: _station(name, element, list(classes), most)
        for name, element in _by(_only(parameters, "stations"), "name").items()
    }
    model = {"kind": "network", "classes": classes, "stations": stations}
    if description := root.findtext("description", "").strip():
        model["description"] = description
    return model


def remarks(root: Element, model: dict[str, Any]) -> tuple[str, ...]:
    """Where the numbers that JMVA shows for this model mean something else than ours."""
    said, stations = [], model["stations"]
    closed = [name for name, table in model["classes"].items() if "population" in table]
    for element in root.iterfind("parameters/referencestation/class"):
        name, at = (key_paths.composed(element.get(k, "").strip()) for k in ("name", "refstation"))
        if name in closed and at in stations and (visits := stations[at]["visits"][name]) != 1:
            said.append(
                f"JMVA counts a job of {key_paths.join('classes', name)} at each of its {visits:g} "
                f"visits to its reference station. So JMVA's throughput is "
                f"{key_paths.join('stations', at, 'throughput', name)}, and its times are those "
                f"here divided by {visits:g}."
            )
    several = [name for name, table in stations.items() if 1 < table["servers"] < math.inf]
    if closed and several:
        said.append(
            "With a closed class, JMVA gives the utilization of "
            f"{key_paths.join('stations', several[0])} and its like as a number of busy servers. "
            "Here it is their share."
        )
    return tuple(said)


def _plain(name: str) -> str:
    return name.rpartition("}")[2].lower()


def _body(text: str) -> tuple[str, int]:
    """The text from its first tag, and the number of lines before that."""
    # XML allows nothing before its declaration, but pasted text often starts with a blank line.
    body = text.lstrip()
    return body, text.count("\n", 0, len(text) - len(body))


def tree(text: str) -> Element:
    """The elements, with tags and attribute names in lower case and without namespaces."""
    body, skipped = _body(text)
    depth = 0
    try:
        for event, element in iterparse(io.StringIO(body), ("start", "end")):
            depth += 1 if event == "start" else -1
            if depth > MAX_DEPTH:
                raise syntax.too_deep()
            if event == "end":
                element.tag = _plain(element.tag)
                element.attrib = {_plain(key): value for key, value in element.attrib.items()}
    except defusedxml.DefusedXmlException:
        raise ModelError(
            "The XML declares entities, which can exhaust memory or read other files. Remove its "
            "<!DOCTYPE>: JMVA writes none."
        ) from None
    except ParseError as error:
        line = error.position[0] + skipped
        cause = f"{ErrorString(error.code)} (column {error.position[1] + 1})"
        raise syntax.syntax_error("XML", cause, text, line) from None
    return element


def outline(text: str) -> Outline:
    """The lines of the classes and stations, under their paths in the document."""
    body, skipped = _body(text)
    # `tree` has refused any entities, and only the bare parser tells the line.
    parser, inside = ParserCreate(namespace_separator="}"), [Outline()]

    def start(tag: str, attributes: dict[str, str]) -> None:
        tag = _plain(tag)
        given = {_plain(key): value.strip() for key, value in attributes.items()}
        name = given.get("customerclass") or given.get("name") or _KEYS.get(tag)
        line = parser.CurrentLineNumber + skipped
        through = name is None or tag in ("model", "parameters")
        inside.append(inside[-1] if through else inside[-1].add(str(name), line))

    parser.StartElementHandler = start
    parser.EndElementHandler = lambda _: inside.pop()
    parser.Parse(body, True)
    return inside[0]


def _only(parent: Element, tag: str, place: str = "") -> Element:
    found = parent.findall(tag)
    if len(found) != 1:
        raise ModelError(
            f"{place or f'<{parent.tag}>'} has {len(found)} <{tag}> elements. Give exactly one."
        )
    return found[0]


def _require_tag(element: Element, known: tuple[str, ...]) -> None:
    if element.tag not in known:
        raise ModelError(
            f"<{element.tag}> is not a JMVA element that can stand here. "
            f"{suggest(element.tag, known)}"
        )


def _by(parent: Element, attribute: str, place: str = "") -> dict[str, Element]:
    """The children, by an attribute that tells them apart."""
    children: dict[str, Element] = {}
    where = f"<{parent.tag}>" + (f" of {place}" if place else "")
    for child in parent:
        name = key_paths.composed(child.get(attribute, "").strip())
        if not name:
            raise ModelError(f"A <{child.tag}> in {where} has no {attribute}. Give it one.")
        if name in children:
            raise ModelError(f"{where} has {name!r} twice. Rename or remove one.")
        children[name] = child
    return children


def _classes(parent: Element) -> dict[str, dict[str, Any]]:
    """Their priorities count only at a priority station, which is refused."""
    classes = {}
    for name, element in _by(parent, "name").items():
        _require_tag(element, tuple(_CLASSES))
        attribute, key = _CLASSES[element.tag]
        place = ("classes", name)
        if attribute not in element.attrib:
            raise ModelError(f"{key_paths.join(*place)} has no {attribute} attribute. Add it.")
        read = _schema.whole(0) if key == "population" else _schema.nonnegative
        classes[name] = {key: _schema.at((*place, key), read, element.get(attribute))}
    return classes


def _texts(station: Element, tag: str, name: str, classes: list[str]) -> dict[str, str]:
    """What a station's <servicetimes> or <visits> says for each class."""
    place = key_paths.join("stations", name)
    given = _by(_only(station, tag, place), "customerclass", place)
    known = dict.fromkeys(classes, 0)
    for class_name in given:
        _schema.member(class_name, known, "class", "stations", name, tag)
    for class_name in classes:
        if class_name not in given:
            raise ModelError(f"<{tag}> of {place} lacks the class {class_name!r}. Add it.")
    return {class_name: given[class_name].text or "" for class_name in classes}


def _station(name: str, element: Element, classes: list[str], most: float) -> dict[str, Any]:
    place = ("stations", name)
    if element.tag in _PRIORITY_STATIONS:
        raise ModelError(f"{key_paths.join(*place)} is a priority station, but {PRIORITIES}")
    _require_tag(element, _STATIONS)
    numbers = _schema.table_of(_schema.nonnegative)
    visits = dict.fromkeys(classes, 1.0)
    if element.find("visits") is not None:
        visits = _schema.at((*place, "visits"), numbers, _texts(element, "visits", name, classes))
    times = _texts(element, "servicetimes", name, classes)
    servers = math.inf
    if element.tag != "delaystation":
        count = _schema.whole(1, or_inf=True)
        servers = _schema.at((*place, "servers"), count, element.get("servers", 1))
    station = {"servers": servers, "service_time": times, "visits": visits}
    if element.tag != "ldstation":
        return station
    # Entries beyond the population are never used, and JMVA does not read them either.
    used = None if most == math.inf else max(int(most), 1)
    series = _schema.at(
        (*place, "service_time"),
        _schema.table_of(_schema.list_of(_schema.nonnegative)),
        {key: text.strip().removesuffix(";").split(";")[:used] for key, text in times.items()},
    )
    station["service_time"] = {key: values[0] for key, values in series.items()}
    served = {key: values for key, values in series.items() if visits[key] > 0 and any(values)}
    rates = _rates(key_paths.join(*place), served)
    if any(rate != 1 for rate in rates):
        if servers != 1:
            raise ModelError(
                f"{key_paths.join(*place)} has {servers} servers and load-dependent times, which "
                "may or may not count those servers already. Give it one server, and the time "
                "between its departures at each queue length."
            )
        station["rates"] = rates
    return station


def _rates(place: str, times: dict[str, list[float]]) -> list[float]:
    """The speeds α(j) = t(1) / t(j), which every class that visits must share."""
    length = max(map(len, times.values()), default=0)
    speeds = {}
    for name, values in times.items():
        if 0 in values:
            raise ModelError(
                f"{place} serves {name!r} in a time of 0 at queue length {values.index(0) + 1}, "
                "but not at every length. Give a time above 0 for each."
            )
        speeds[name] = [values[0] / values[min(j, len(values) - 1)] for j in range(length)]
    first, shared = next(iter(speeds.items()), ("", []))
    for name, own in speeds.items():
        for j, (expected, speed) in enumerate(zip(shared, own, strict=True)):
            if not math.isclose(expected, speed, rel_tol=_PROPORTIONAL):
                raise ModelError(
                    f"{place} has load-dependent times that are not proportional across classes, "
                    f"so the model has no product form: with {j + 1} customers its speed changes "
                    f"by {expected:.10g} times for {first!r}, and by {speed:.10g} for {name!r}. "
                    "Make each class's times a multiple of the same list."
                )
    return shared
