"""Spell many lines of text at once. Arrow does so without the GIL."""

from typing import Any

import numpy as np

from skda._core.typing import Cells
from skda.io._libraries import pa, pc


def join_groups(texts: Cells, sizes: Any, separator: str) -> Cells:
    """Join the texts in consecutive groups of these sizes."""
    offsets = np.append(0, np.cumsum(sizes)).astype(np.int32)
    return pc.binary_join(pa.ListArray.from_arrays(offsets, texts), separator)


def fill(template: str, *columns: Any) -> Cells:
    """Return the template for each row of the columns."""
    first, *others = template.split("{}")
    pieces = [first]
    for column, following in zip(columns, others, strict=True):
        pieces += [pa.array(column).cast(pa.string()), following]
    separator = ""
    return pc.binary_join_element_wise(*pieces, separator)


def as_bytes(lines: Cells) -> bytes:
    """Return the lines, one after another, in UTF-8."""
    return join_groups(lines, [len(lines)], "")[0].as_buffer().to_pybytes()
