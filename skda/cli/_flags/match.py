"""The flags and outputs of `skda match`."""

from typing import Any

from skda.cli._flags.command import Command
from skda.cli._flags.values import column, number, or_words, positive

TABLES = (
    "features.csv",
    "intensities.csv",
    "peaks.csv",
    "runs.csv",
    "drift.csv",
    "gnps.csv",
    "features.consensusXML",
    "sample_intensities.csv",
)
PICTURES = ("peaks.png", "drift.png", "annealing.png", "quality.png", "q_values.png")


def add_to(commands: Any) -> None:
    command = Command(commands, "match", "Match LC-MS peaks across runs into features.")
    command.add_files("peak lists: CSV, TSV, xlsx, Parquet, mzTab or featureXML", "+")
    command.add_common()
    add = command.add
    add(
        "--mpi",
        "share the work among the ranks that mpiexec or srun starts, and write one result",
        dest="backend",
    )
    tolerance = or_words(positive, "auto")

    command.section("matching (a tolerance is three standard deviations; 'auto' measures it)")
    add("--mz-ppm PPM", "the m/z tolerance, in ppm", type=tolerance, default="auto")
    add("--mz-da DA", "the m/z tolerance in Da, for instruments of low resolution", type=positive)
    add(
        "--rt-tolerance SECONDS",
        "the retention time tolerance, after the runs are aligned",
        type=tolerance,
        default="auto",
    )
    add(
        "--cutoff C",
        "how many tolerances a peak may lie from the centre of its feature",
        type=positive,
        default=2,
    )
    add(
        "--min-run-share SHARE",
        "keep only the features that are in at least this share of the runs, from 0 to 1",
        type=number(0, 1),
    )
    add(
        "--no-align",
        "match the peaks as they were measured, without aligning the runs",
        dest="align",
        action="store_false",
    )
    add(
        "--no-one-peak-per-run",
        "let a feature hold several peaks of one run",
        dest="one_peak_per_run",
        action="store_false",
    )
    add("--weighted-centers", "weight the features' centres by intensity")
    add(
        "--unknown-charge",
        "'any' lets a peak of unknown charge join peaks of a known charge, and 'apart' matches "
        "it only with others of unknown charge",
        choices=["any", "apart"],
        default="any",
    )
    add(
        "--mobility-tolerance T",
        "the ion mobility tolerance, in the unit of that column",
        type=tolerance,
        default="auto",
    )
    add(
        "--max-q Q",
        "leave the matches whose q-value is above this out of the tables; peaks.csv keeps every "
        "peak",
        type=number(0, 1),
    )
    add(
        "--identity COLUMN",
        "the column that names some of the peaks; 'auto' is a known program's modified sequence, "
        "and 'none' matches without names",
        default="auto",
    )
    add(
        "--keep-apart COLUMN",
        "a column whose different values never match, such as a polarity; repeat the flag for "
        "several; FAIMS voltages are kept apart unless this is 'none'",
        action="append",
    )
    add(
        "--reference-run RUN",
        "the run whose m/z and time axes the result takes (default: the middle of the runs)",
    )

    command.section("reading")
    add(
        "--column ROLE=NAME",
        "say which column holds mz, rt, run, charge, intensity, id, mobility or faims, by its "
        "name (mz=Mass) or its number from 0 (mz=0); with nothing after the sign (run=), no column "
        "is used for that role; repeat the flag for several",
        dest="columns",
        type=column,
        action="append",
    )
    add(
        "--rt-unit",
        "the unit of the retention times in the input tables",
        choices=["s", "min", "h"],
    )
    add(
        "--no-other-columns",
        "do not copy the input's other columns and identifications to the results",
        dest="other_columns",
        action="store_false",
    )
    add(
        "--no-merge-repeats",
        "read each row of a table of spectra or transitions as a peak, with its m/z as it is",
        dest="merge_repeats",
        action="store_false",
    )
    command.add_table_format()
