"""Read the features of an OpenMS featureXML file."""

import codecs
import math
from pathlib import Path
from typing import Any

import numpy as np

from skda.io._files import open_bytes
from skda.io._libraries import pa
from skda.io._report import Report, fault, quoted
from skda.io._xml import Parser

_POSITIONS = {"0": "rt", "1": "mz"}


def is_xml(path: Path) -> bool:
    """Recognise XML by its start, in UTF-8 or UTF-16."""
    with open_bytes(path) as stream:
        start = stream.read(256).replace(b"\0", b"")
    start = start.lstrip(codecs.BOM_UTF8 + codecs.BOM_UTF16 + b" \t\r\n")
    return start.startswith((b"<?xml", b"<!", b"<featureMap"))


def read_features(path: Path, report: Report) -> dict[str, Any]:
    """Return the columns mz, rt (seconds), charge, intensity and id of the top-level features."""
    reader = _FeatureReader(path)
    with open_bytes(path) as stream:
        while data := stream.read(2**20):
            reader.parser.feed(data)
    reader.parser.feed(b"", final=True)
    features = reader.features
    if reader.declared not in (None, str(len(features))):
        message = f"it declares {reader.declared} features and holds {len(features)}."
        report.note(str(path), message, warn=True)
    columns = {
        name: np.array([feature[name] for feature in features], np.float64)
        for name in ("mz", "rt", "charge", "intensity")
    }
    return columns | {"id": pa.array([feature["id"] for feature in features], pa.string())}


class _FeatureReader:
    """Collects the direct children of each feature, which leaves out its subordinates."""

    def __init__(self, path: Path) -> None:
        self.parser = Parser(path, ("featureMap",), self._start, self._end)
        self.features: list[dict[str, Any]] = []
        self.declared: str | None = None
        self._depth = 0  # counted from a top-level feature
        self._field: str | None = None
        self._text: list[str] = []

    def _start(self, tag: str, attributes: dict[str, str]) -> None:
        if self._depth:
            self._depth += 1
            if self._depth == 2 and tag in ("position", "intensity", "charge"):
                dimension = attributes.get("dim", "").strip()
                self._field = _POSITIONS.get(dimension) if tag == "position" else tag
                self._text = []
                self.parser.expat.CharacterDataHandler = self._text.append
        elif tag == "feature":
            self._depth = 1
            name = attributes.get("id", "").strip()
            self.features.append({"id": name, "charge": 0, "intensity": math.nan})
        elif tag == "featureList":
            self.declared = attributes.get("count")

    def _end(self, tag: str) -> None:
        if not self._depth:
            return
        self._depth -= 1
        if self._field and self._depth == 1:
            self.features[-1][self._field] = self._number(self._field, "".join(self._text))
            self._field = self.parser.expat.CharacterDataHandler = None
        elif not self._depth and not {"mz", "rt"} <= self.features[-1].keys():
            raise fault(self.parser.place, "the feature has no position in m/z or in time.")

    def _number(self, field: str, text: str) -> float:
        try:
            number = float(text)
        except ValueError:
            number = math.inf
        valid = {
            "mz": number > 0,
            "rt": not math.isnan(number),
            "charge": number.is_integer() and abs(number) < 2**31,
        }
        if math.isinf(number) or not valid.get(field, True):
            raise fault(self.parser.place, f"{quoted(text)} is not a valid {field}.")
        return number
