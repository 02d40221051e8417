"""Turn an object into bytes for another rank, and back, without copying its large arrays."""

import pickle
from typing import Any, TypeAlias

import numpy as np

from skda._core.typing import Indices

# A pickle, and then the memory of the large arrays that it refers to.
Parcel: TypeAlias = list[memoryview]

_MOST_PARTS = 32  # any further arrays are copied into the pickle
_LARGE_BYTES = 2**16  # a smaller array is copied sooner than it is sent by itself


def pack(item: Any) -> Parcel:
    """Return an object's parcel."""
    arrays: list[memoryview] = []

    def stays_in_pickle(buffer: pickle.PickleBuffer) -> bool:
        if buffer.raw().nbytes < _LARGE_BYTES or len(arrays) == _MOST_PARTS - 1:
            return True
        arrays.append(buffer.raw())
        return False

    pickled = pickle.dumps(item, protocol=5, buffer_callback=stays_in_pickle)
    return [memoryview(pickled), *arrays]


def unpack(parcel: Parcel) -> Any:
    """Undo `pack`."""
    pickled, *arrays = parcel
    return pickle.loads(pickled, buffers=arrays)


def sizes_of(parcel: Parcel) -> Indices:
    """Return the bytes in each part, and 0 for those that the parcel does not have."""
    sizes = np.zeros(_MOST_PARTS, np.int64)
    sizes[: len(parcel)] = [part.nbytes for part in parcel]
    return sizes


def make_room(sizes: Indices) -> Parcel:
    """Return the memory in which to receive a parcel."""
    return [np.empty(size, np.uint8).data for size in sizes.tolist() if size]
