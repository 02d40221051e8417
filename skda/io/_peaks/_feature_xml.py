"""Read the features of an OpenMS featureXML file."""

import codecs
import math
from collections import defaultdict
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from skda._backend import Backend
from skda._core.typing import Floats
from skda.io._files import open_bytes
from skda.io._foreign import FIND_PEAKS_FIRST
from skda.io._libraries import pa
from skda.io._peaks._columns import Overrides
from skda.io._peaks._faims import are_voltages, faims_columns
from skda.io._peaks._identifications import ASSIGNED, SEARCH, UNASSIGNED, Identifications, Node
from skda.io._peaks._list import PeakList
from skda.io._peaks._mobility import first_measured, mobility_columns
from skda.io._peaks._others import OtherColumn
from skda.io._peaks._peptides import Peptides
from skda.io._report import Report, fault, quoted
from skda.io._xml import Parser

_POSITIONS = {"0": "rt", "1": "mz"}  # by the attribute `dim` of a <position>
_RAW_ROOTS = ("mzML", "indexedmzML", "mzXML")  # the outermost tags of files of spectra
# An identification has at most a search, its proteins, one protein and that one's parameters.
_MOST_LEVELS = 4


def is_xml(path: Path) -> bool:
    """Recognise XML by its start, in UTF-8 or UTF-16."""
    with open_bytes(path) as stream:
        start = stream.read(256).replace(b"\0", b"")
    start = start.lstrip(codecs.BOM_UTF8 + codecs.BOM_UTF16 + b" \t\r\n")
    roots = (f"<{root}".encode() for root in ("featureMap", *_RAW_ROOTS))
    return start.startswith((b"<?xml", b"<!", *roots))


def read_features(
    path: Path, label: str, overrides: Overrides, with_identifications: bool, report: Report
) -> PeakList:
    """Return the top-level features of a file as peaks."""
    reader = _FeatureReader(path, overrides, with_identifications)
    with open_bytes(path) as stream:
        while data := stream.read(2**20):
            reader.parser.feed(data)
    reader.parser.feed(b"", final=True)
    features = reader.features
    if reader.declared not in (None, str(len(features))):
        message = f"it declares {reader.declared} features and holds {len(features)}."
        report.note(str(path), message, warn=True)
    report.note(str(path), "retention times are in s, as in all featureXML.")
    columns: dict[str, Any] = {
        name: np.array([feature[name] for feature in features], np.float64)
        for name in ("mz", "rt", "charge", "intensity")
    }
    columns["id"] = pa.array([feature["id"] for feature in features], pa.string())
    names = list(reader.parameters)
    best_first = [names[i] for i in mobility_columns(names, overrides)]
    choices = (
        (name, _first_numbers(reader.parameters[name], len(features))) for name in best_first
    )
    mobility = first_measured(choices, overrides, str(path), report, Backend())
    if mobility is not None:
        columns["mobility"] = mobility
    for name in (names[i] for i in faims_columns(names, overrides)):
        voltages = _first_numbers(reader.parameters[name], len(features))
        if are_voltages(name, voltages, overrides, str(path), report, Backend()):
            columns["faims"] = voltages
            break
    for role, chosen in overrides.items():
        if chosen is None:  # the user asks that it be ignored
            columns.pop(role, None)
    peaks = PeakList(str(path), label, columns)
    if reader.searches or reader.assigned:
        found = Identifications(reader.searches, reader.unassigned, reader.assigned, columns["rt"])
        peaks.identifications = found
        peaks.others = [
            OtherColumn(name, pa.chunked_array([texts], pa.string()))
            for name, texts in found.identities().items()
        ]
        is_doubtful = np.zeros(len(features), bool)
        peaks.peptides = Peptides("OpenMS", "sequence", peaks.others[0].text, is_doubtful)
    return peaks


def _first_numbers(texts: dict[int, str], n_features: int) -> Floats:
    """Read a user parameter. Of a list with an entry for each isotope, take the first."""
    numbers = np.full(n_features, np.nan)
    for feature, text in texts.items():
        with suppress(ValueError):
            numbers[feature] = float(text.strip("[] ").partition(",")[0])
    return numbers


class _FeatureReader:
    """Collects the direct children of each feature, which leaves out its subordinates."""

    def __init__(self, path: Path, overrides: Overrides, with_identifications: bool) -> None:
        advice = dict.fromkeys(_RAW_ROOTS, FIND_PEAKS_FIRST)
        self.parser = Parser(path, ("featureMap",), self._start, self._end, advice)
        self.features: list[dict[str, Any]] = []
        self.declared: str | None = None
        # Those that may be a mobility or a voltage: by name, and then by feature.
        self.parameters: dict[str, dict[int, str]] = defaultdict(dict)
        self.searches: list[Node] = []
        self.unassigned: list[Node] = []
        self.assigned: dict[int, list[Node]] = {}
        self._with_identifications = with_identifications
        self._is_wanted = cache(
            lambda name: mobility_columns([name], overrides) or faims_columns([name], overrides)
        )
        self._open: list[Node] = []  # the path into the identification that is being copied
        self._depth = 0  # counted from a top-level feature
        self._field: str | None = None
        self._text: list[str] = []

    def _start(self, tag: str, attributes: dict[str, str]) -> None:
        if self._open:
            is_too_deep = len(self._open) >= _MOST_LEVELS
            self._copy(tag, attributes, [] if is_too_deep else self._open[-1].children)
        elif self._depth == 1 and tag == ASSIGNED and self._with_identifications:
            self._copy(tag, attributes, self.assigned.setdefault(len(self.features) - 1, []))
        elif self._depth:
            self._depth += 1
            if self._depth == 2:
                self._start_field(tag, attributes)
        elif tag == "feature":
            self._depth = 1
            name = attributes.get("id", "").strip()
            self.features.append({"id": name, "charge": 0, "intensity": math.nan})
        elif tag == "featureList":
            self.declared = attributes.get("count")
        elif tag in (SEARCH, UNASSIGNED) and self._with_identifications:
            self._copy(tag, attributes, self.searches if tag == SEARCH else self.unassigned)

    def _copy(self, tag: str, attributes: dict[str, str], siblings: list[Node]) -> None:
        siblings.append(Node(tag, attributes, []))
        self._open.append(siblings[-1])

    def _start_field(self, tag: str, attributes: dict[str, str]) -> None:
        if tag in ("position", "intensity", "charge"):
            dimension = attributes.get("dim", "").strip()
            self._field = _POSITIONS.get(dimension) if tag == "position" else tag
            self._text = []
            self.parser.expat.CharacterDataHandler = self._text.append
        elif tag in ("UserParam", "userParam"):
            name = attributes.get("name", "")
            if self._is_wanted(name):
                self.parameters[name][len(self.features) - 1] = attributes.get("value", "")

    def _end(self, tag: str) -> None:
        if self._open:
            self._open.pop()
            return
        if not self._depth:
            return
        self._depth -= 1
        if self._field and self._depth == 1:
            self.features[-1][self._field] = self._number(self._field, "".join(self._text))
            self._field = None
            self.parser.expat.CharacterDataHandler = None
        elif not self._depth and not {"mz", "rt"} <= self.features[-1].keys():
            raise fault(self.parser.place, "the feature has no position in m/z or in time.")

    def _number(self, field: str, text: str) -> float:
        try:
            number = float(text)
        except ValueError:
            number = math.inf  # which is refused below
        valid = {
            "mz": number > 0,
            "rt": not math.isnan(number),
            "charge": number.is_integer() and abs(number) < 2**31,
        }
        if math.isinf(number) or not valid.get(field, True):
            raise fault(self.parser.place, f"{quoted(text)} is not a valid {field}.")
        return number
