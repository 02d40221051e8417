"""The flags. This imports nothing heavy, so that `--help` is instant.

A flag's `dest` is the name of the option that it sets, which is how messages come to name it.
"""

import re
from argparse import ArgumentParser, BooleanOptionalAction, Namespace
from collections.abc import Sequence
from typing import Any, NoReturn

from skda import __version__
from skda.cli._values import column, number, or_words, path, several, size, times, whole

_POSITIVE = number(0, above=True)


class _Parser(ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # An abbreviation that works today would break when a flag is added.
        super().__init__(allow_abbrev=False, **options)

    def error(self, message: str) -> NoReturn:
        line = re.sub(r"\s+", " ", message)
        self.exit(2, f"{self.prog}: error: {line}. See '{self.prog} --help'.\n")


class _Command:
    """A subcommand under construction, which notes the flag for each option."""

    def __init__(self, commands: Any, name: str, summary: str) -> None:
        self.parser = commands.add_parser(name, help=summary, description=summary)
        self.flags: dict[str, str] = {}
        self.parser.set_defaults(flags=self.flags, files=[])
        self._group = self.parser

    def section(self, title: str) -> None:
        self._group = self.parser.add_argument_group(title)

    def add(self, usage: str, text: str, **options: Any) -> None:
        """Add a flag, given as it reads in the help: `-k --segments N`. A bare one is a switch."""
        names = [word for word in usage.split() if word.startswith("-")]
        if not usage.endswith(names[-1]):
            options["metavar"] = usage.split()[-1]
        elif "choices" not in options:
            options.setdefault("action", "store_true")
        if options.get("default") is not None:
            text += " (default: %(default)s)"
        self.flags[self._group.add_argument(*names, help=text, **options).dest] = names[-1]

    def add_files(self, text: str, nargs: int | str) -> None:
        self.parser.add_argument("files", nargs=nargs, type=path, metavar="FILE", help=text)
        self.parser.usage = f"%(prog)s FILE{' [FILE ...]' * (nargs != 1)} -o DIR [options]"

    def add_common(self, *, required: bool = True) -> None:
        self.add("-o --output DIR", "folder for the results", type=path, required=required)
        self.add("--force", "replace an earlier result in that folder")
        self.add("--threads N", "default: all cores", dest="n_jobs", type=whole(1, 4096))

    def add_seed(self) -> None:
        seed = whole(0, 2**32 - 1)
        self.add("--seed N", "of the random draws", dest="random_state", type=seed, default=0)

    def add_table_format(self) -> None:
        self.add("--sheet NAME", "a sheet to read; repeatable", dest="sheets", action="append")
        self.add("--encoding NAME", "code page of text that is not Unicode, such as cp1251")
        self.add("--decimal MARK", "'.' or ',', where numbers fit both", choices=[".", ","])


def parse(argv: Sequence[str] | None) -> tuple[Namespace, dict[str, str]]:
    """Return the arguments, and the flag for each option of the command."""
    parser = _Parser(prog="skda", description="Clustering for mass spectrometry.")
    parser.add_argument("--version", action="version", version=f"skda {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, title="commands")
    for add_command in (_match, _patterns, _segment, _demo):
        add_command(commands)
    arguments, unknown = parser.parse_known_args(argv)
    if unknown:
        commands.choices[arguments.command].error(f"unrecognized arguments: {' '.join(unknown)}")
    return arguments, vars(arguments).pop("flags")


def _match(commands: Any) -> None:
    command = _Command(commands, "match", "Match LC-MS peaks across runs into features.")
    command.add_files("peak lists: CSV, TSV, xlsx, Parquet, evidence.txt or featureXML", "+")
    command.add_common()
    add, tolerance = command.add, {"type": or_words(_POSITIVE, "auto"), "default": "auto"}

    command.section("matching (a tolerance is three standard deviations)")
    add("--mz-ppm PPM", "m/z tolerance", **tolerance)
    add("--mz-da DA", "m/z tolerance in Da, for low resolution", type=_POSITIVE)
    add("--rt-tolerance SECONDS", "retention time tolerance, after alignment", **tolerance)
    add("--cutoff C", "tolerances from a peak to its feature, at most", type=_POSITIVE, default=2)
    add("--min-run-share SHARE", "keep features in this share of the runs", type=number(0, 1))
    add("--no-align", "match all runs together, as measured", dest="align", action="store_false")
    several_peaks = {"dest": "one_peak_per_run", "action": "store_false"}
    add("--no-one-peak-per-run", "let a feature hold several peaks of a run", **several_peaks)
    add("--weighted-centers", "weight the features' centres by intensity")
    unknown = "whether a peak of unknown charge may join a known one"
    add("--unknown-charge", unknown, choices=["any", "apart"], default="any")
    add("--mobility-tolerance T", "ion mobility tolerance, in the column's unit", **tolerance)

    command.section("reading")
    roles = "of mz, rt, run, charge, intensity, id or mobility (run= ignores it); repeatable"
    add("--column ROLE=NAME", roles, dest="columns", type=column, action="append")
    add("--rt-unit", "unit of the retention times in tables", choices=["s", "min", "h"])
    only_ours = {"dest": "other_columns", "action": "store_false"}
    add("--no-other-columns", "leave out other columns and identifications", **only_ours)
    command.add_table_format()


def _patterns(commands: Any) -> None:
    command = _Command(commands, "patterns", "Group time courses by their rises and falls.")
    command.add_files("a table with a row a series, or one for each replicate", "+")
    command.add_common()
    add = command.add

    command.section("log ratios (the summary says what was assumed)")
    add(
        "--scale",
        "linear values get log2; log ones are taken as they are",
        choices=["linear", "log"],
    )
    reference = "the time that ratios are taken to, 'first', or 'none' if these are ratios"
    add("--reference TIME", reference, type=or_words(number(), "first", "none"))
    add("--combine", "of the replicates", choices=["median", "mean"], default="median")
    add("--min-replicates N", "needed at each time", dest="min_count", type=whole(1), default=1)
    add("--paired", "take ratios within each replicate, as suits batches")

    command.section("patterns")
    add("--thresholds T[,T]", "steps in log ratio up to T are flat", type=several(number(0)))
    add("--ties", "what no change counts as", choices=["rise", "fall"], default="rise")
    add("--max-distance N", "edits between a series and its pattern", type=whole(0), default=0)
    add("--min-cluster-size N", "drop patterns with fewer series", type=whole(1), default=1)
    add("--split-by-sign", "part positive, negative and crossing series")
    missing = "'match' assigns an incomplete series if one pattern fits it"
    add("--missing", missing, choices=["skip", "match"], default="skip")
    add("--permutations N", "for each series", dest="n_permutations", type=whole(1), default=1000)
    add("--correction", "of the p-values", choices=["bonferroni", "fdr"], default="bonferroni")
    command.add_seed()
    add("--panels N", "patterns to draw, the strongest first", type=whole(1, 400), default=20)

    command.section("reading")
    add("--id-column NAME", "the column of ids; repeat it to join several", action="append")
    add("--values NAME", "value columns, with * for any text; repeatable", action="append")
    add("--times T,T", "their times: 0,30s,2min or early=5min,late=1h", type=times)
    add("--time-unit", "of the result, and of bare numbers", choices=["s", "min", "h", "d"])
    add("--zero-is-missing", "default: only in intensities", action=BooleanOptionalAction)
    command.add_table_format()


def _segment(commands: Any) -> None:
    command = _Command(commands, "segment", "Segment an image, and find each segment's markers.")
    command.add_files("an .imzML, or an .npz with X, coords and maybe mz", 1)
    command.add_common()
    add = command.add

    command.section("segmenting")
    segments = "default: 6, or fewer in a tiny image; 'auto' takes the eigengap"
    add("-k --segments N", segments, dest="n_clusters", type=or_words(whole(1), "auto"))
    method = "default: spherical k-means, unless a flag needs spectral clustering"
    add("--method", method, dest="algorithm", choices=["kmeans", "spectral"])
    add("--normalize", "default: tic, unless values are negative", choices=["tic", "none"])
    sigma = "smoothing width in pixels, or X,Y,Z; 0 for none (default: 1.5)"
    add("--sigma S", sigma, type=several(number(0)))
    smoothing = {"choices": ["gaussian", "bilateral"], "default": "gaussian"}
    add("--smoothing", "'bilateral' keeps edges", **smoothing)
    add("--markers N", "bins listed for each segment", dest="n_top", type=whole(1), default=10)
    command.add_seed()

    command.section("spectral clustering")
    affinities = ["cosine", "euclidean", "rbf", "nearest_neighbors"]
    add("--affinity", "default: cosine", choices=affinities)
    add("--max-memory SIZE", "bound on what the clustering allocates (default: 1GB)", type=size)
    add("--gamma G", "for rbf (default: from the data)", type=_POSITIVE)
    add("--neighbors N", "for nearest_neighbors (default: 10)", dest="n_neighbors", type=whole(1))
    add("--refine", "polish the segments by spherical k-means", default=None)

    command.section("reading")
    add("--ppm PPM", "width of the m/z bins (default: the file's axis, or 20)", type=_POSITIVE)
    add("--min-frequency SHARE", "drop bins in fewer of the pixels", type=number(0, 1))
    add("--no-verify", "skip the .ibd's UUID and checksum", dest="verify", action="store_false")
    add("--scratch DIR", "folder for temporary files (default: TMPDIR)", dest="memmap", type=path)


def _demo(commands: Any) -> None:
    summary = "Run the four estimators on generated data, and print quality and time."
    _Command(commands, "demo", summary).add_common(required=False)
