"""The peaks of one file or sheet, before they join the others."""

from dataclasses import dataclass, field
from typing import Any

from skda._core.typing import Flags, Floats, Indices
from skda.io._peaks._identifications import Identifications
from skda.io._peaks._others import OtherColumn
from skda.io._peaks._peptides import Peptides
from skda.io._units import MILLISECONDS


@dataclass
class PeakList:
    """Values by role, and whatever else the file says of its peaks."""

    source: str
    label: str  # names the run, unless the columns do
    columns: dict[str, Any]
    rt_name: str = "rt"
    rt_unit: str | None = "s"
    others: list[OtherColumn] = field(default_factory=list)
    identifications: Identifications | None = None
    peptides: Peptides | None = None
    samples: list[tuple[str, Floats]] = field(default_factory=list)  # of an aligned table
    n_isotope_picks: int = 0  # rows whose m/z was moved to the monoisotopic peak
    places: Indices | None = None  # of these peaks in the whole list, if ranks share it

    @property
    def n_peaks(self) -> int:
        return len(self.columns.get("mz", ()))

    def seconds(self) -> Floats:
        """Return the retention times in seconds."""
        seconds_per_unit = MILLISECONDS[self.rt_unit or "s"] / 1000
        return self.columns["rt"] * seconds_per_unit

    def keep(self, mask: Flags) -> None:
        """Keep the marked peaks, in the columns of numbers, the peptides and the samples."""
        self.columns = {role: values[mask] for role, values in self.columns.items()}
        self.peptides = self.peptides and self.peptides.keep(mask)
        self.samples = [(name, values[mask]) for name, values in self.samples]
