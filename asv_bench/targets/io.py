"""The readers beside pandas and pyimzml, on large generated files."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from asv_bench.benchmarks.io import write_evidence, write_image
from asv_bench.benchmarks.measure import best_time, memory_growth
from asv_bench.targets.harness import Row, speedup, target
from skda.io import read_imzml, read_peaks


@target("read-peaks")
def evidence() -> Iterator[Row]:
    import pandas as pd

    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "evidence.txt")
        write_evidence(path, 1_000_000)
        ours, _ = best_time(lambda: read_peaks(path), 2)
        theirs, _ = best_time(lambda: pd.read_csv(path, sep="\t", usecols=range(1, 9)), 2)
        yield speedup("evidence.txt, 1,000,000 rows, against bare read_csv", ours, theirs, None)


@target("read-imzml")
def image() -> Iterator[Row]:
    from pyimzml.ImzMLParser import ImzMLParser

    def peer() -> np.ndarray:
        with ImzMLParser(str(path)) as parser:
            return np.array([parser.getspectrum(i)[1] for i in range(len(parser.coordinates))])

    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "image.imzML")
        write_image(path, 160_000, 879)
        growth = memory_growth(lambda: read_imzml(path, memmap=Path(folder, "X.npy")))
        yield Row("imzML streamed to a 563 MB memory map: memory growth, MB", growth, at_most=256)
        ours, X = best_time(lambda: read_imzml(path).X, 2)
        theirs, expected = best_time(peer, 1)
        yield Row("imzML: values that differ from pyimzml's", (expected != X).sum(), at_most=0)
        yield speedup("imzML, 160,000 pixels by 879, against pyimzml", ours, theirs)
