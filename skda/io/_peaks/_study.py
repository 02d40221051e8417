"""Peaks with all that their files hold, and the results that a match makes of them."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from skda._core.typing import DataFrame, Floats, Indices, Series
from skda.io._files import FilePath, check_path
from skda.io._peaks._consensus_xml import write_consensus_xml
from skda.io._peaks._identifications import Identifications
from skda.io._peaks._intensities import by_sample, entries_by_run, entries_by_sample, write_entries
from skda.io._peaks._results import as_names, check_labels, with_identities, with_matches
from skda.io._ranks import open_ranks


class _Fields(NamedTuple):
    peaks: DataFrame
    identifications: dict[int, Identifications]  # of featureXML, by the number of the run


class Study(_Fields):
    """What `read_study` returns. It unpacks as `peaks, identifications`.

    In the methods, `labels`, `aligned` and `features` are the `labels_`, `corrected_` and
    `consensus_` of a `PeakMatcher` that was fitted on `peaks`. If the study was read with a
    `backend`, every rank calls them with that backend, and the first rank writes the files.

    Attributes
    ----------
    sequences : Series or None
        The peptide that a known program has identified in each peak, with its modifications, or
        an empty text. It is None if no peak has one.
    """

    sequences: Series | None = None
    # For each run that was an aligned table, by its number: its peaks by its samples.
    _samples: Mapping[int, DataFrame] = {}

    def names(self, column: str) -> Series:
        """Return a column as text for `identity`. It is empty for "Unknown", "NA" and the like."""
        return as_names(self.peaks[column])

    def peak_table(self, labels: Indices, aligned: Floats) -> DataFrame:
        """Return the peaks, each with its feature and its aligned position."""
        return with_matches(self.peaks, labels, aligned)

    def feature_table(
        self, labels: Indices, features: DataFrame, *, backend: Any = None
    ) -> DataFrame:
        """Return the features, each with the commonest sequence, name or protein of its peaks."""
        with open_ranks(backend) as ranks:
            return with_identities(features, self.peaks, labels, ranks)

    def sample_table(
        self, labels: Indices, intensities: DataFrame, *, backend: Any = None
    ) -> DataFrame | None:
        """Return `intensities_` with the samples of each aligned table in place of its one column.

        It is None if no table was aligned. With `backend`, the samples of all ranks are put in.
        """
        with open_ranks(backend) as ranks:
            runs = self.peaks["run"].array.codes
            return by_sample(intensities, self._samples, runs, labels, ranks)

    def write_intensities(
        self, labels: Indices, features: DataFrame, folder: FilePath, *, backend: Any = None
    ) -> None:
        """Write intensities.csv, gnps.csv and any sample_intensities.csv, as `skda match` does.

        They are made a few features at a time, so this needs no memory for `intensities_`.
        """
        with open_ranks(backend) as ranks:
            folder = check_path(folder)
            by_run = entries_by_run(self.peaks, check_labels(labels, self.peaks, features))
            samples = entries_by_sample(by_run, self._samples, ranks)
            gnps = folder / "gnps.csv"
            if samples is None:
                write_entries(by_run, features, folder / "intensities.csv", gnps, ranks)
            else:
                write_entries(by_run, features, folder / "intensities.csv", None, ranks)
                write_entries(samples, features, folder / "sample_intensities.csv", gnps, ranks)

    def write_consensus_xml(
        self,
        labels: Indices,
        aligned: Floats,
        features: DataFrame,
        path: FilePath,
        *,
        lone_peaks: bool = True,
        backend: Any = None,
    ) -> None:
        """Write the features for OpenMS.

        With `lone_peaks`, an identified peak that is in no feature is written as one of its own.
        """
        with open_ranks(backend) as ranks:
            peaks = self.peaks.assign(mz=aligned[:, 0], rt=aligned[:, 1])
            write_consensus_xml(
                peaks, labels, features, path, self.identifications, ranks, lone_peaks=lone_peaks
            )
