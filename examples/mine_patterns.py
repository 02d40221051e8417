"""Mine a table of time courses for patterns, test them against chance and draw the strongest.

python examples/mine_patterns.py egf_log2.txt
python examples/mine_patterns.py egf_replicates.xlsx --scale linear --paired --min-count 2
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd

from skda import TemporalPatternMiner, plot
from skda.datasets import make_time_courses
from skda.io import read_time_courses
from skda.preprocessing import LogRatioTransformer


def generate() -> pd.DataFrame:
    """Return log ratios at five times: 600 series that follow a few patterns, 1,400 of noise."""
    planted, _ = make_time_courses(600, n_times=5, n_patterns=4)
    noise = np.random.default_rng(0).normal(0, 0.3, (1400, 5))
    times = pd.Index([0.5, 2.0, 5.0, 15.0, 30.0], name="time")
    return pd.DataFrame(np.r_[planted, noise], columns=times).rename("peptide {}".format)


def to_log_ratios(table: pd.DataFrame, arguments: argparse.Namespace) -> pd.DataFrame:
    """Combine replicates and take ratios to the first time, unless the table holds log ratios."""
    if arguments.scale == "log-ratio":
        return table
    step = LogRatioTransformer(
        scale=arguments.scale, paired=arguments.paired, min_count=arguments.min_count
    )
    return pd.DataFrame(step.fit_transform(table), table.index, pd.Index(step.times_, name="time"))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("paths", nargs="*", type=Path, help="a table, or one for each replicate")
    parser.add_argument("--scale", choices=["log-ratio", "log", "linear"], default="log-ratio")
    parser.add_argument("--paired", action="store_true", help="take ratios within replicates")
    parser.add_argument("--min-count", type=int, default=1, help="replicates needed at a time")
    parser.add_argument("-o", "--output", type=Path, default=Path(), help="folder for the figure")
    arguments = parser.parse_args()

    table = read_time_courses(arguments.paths) if arguments.paths else generate()
    if arguments.scale == "log-ratio" and (table.columns.nlevels > 1 or 0 in table.columns):
        parser.error("this table has replicates or a time 0: give --scale log or --scale linear")
    ratios = to_log_ratios(table, arguments)
    miner = TemporalPatternMiner(missing="match").fit(ratios)
    print(f"{len(ratios)} series, {miner.n_incomplete_} incomplete", end=", ")
    print(f"{np.sum(miner.labels_ < 0)} unassigned; {miner.n_clusters_} patterns. The largest:")
    print(miner.summary(ratios).head(5).round(2).to_string())

    tests = miner.significance(ratios).sort_values("p_value", kind="stable")
    print(f"\n{np.sum(tests['p_adjusted'] < 0.05)} are commoner than chance (Bonferroni, 0.05):")
    print(tests.head(8).to_string(float_format="{:.3g}".format))
    if len(tests):
        print("\nFirst members of the top one:", *miner.members(ratios)[tests.index[0]][:3])
    arguments.output.mkdir(parents=True, exist_ok=True)
    figure = plot.pattern_panels(miner, ratios, clusters=tests.index[:8], significance=tests)
    figure.supylabel("log ratio")
    figure.savefig(arguments.output / "patterns.png", dpi=120)


if __name__ == "__main__":
    main()
