"""Peak lists in, and matched features out."""

from skda.io._peaks._consensus_xml import write_consensus_xml
from skda.io._peaks._gnps import write_gnps_table
from skda.io._peaks._read import Study, read_peaks, read_study
from skda.io._peaks._results import with_identities, with_matches

__all__ = [
    "Study",
    "read_peaks",
    "read_study",
    "with_identities",
    "with_matches",
    "write_consensus_xml",
    "write_gnps_table",
]
