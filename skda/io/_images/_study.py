"""Open images of any format as the sections of one study."""

import operator
from collections.abc import Collection, Iterable, Sequence
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np

from skda._core.messages import option
from skda._core.parameters import check_real
from skda._core.sources import short_names
from skda._core.typing import Array, Flags, Floats, Texts
from skda.io._files import FilePath, check_path, check_paths, open_bytes
from skda.io._images._h5ad import read_h5ad
from skda.io._images._image import Image, row_slices, store
from skda.io._images._imzml import ImzML, open_spectra
from skda.io._images._imzml_matrix import to_matrix
from skda.io._images._npz import read_npz
from skda.io._images._pixel_table import read_mask, read_pixel_table
from skda.io._report import Report, fault


class _MatrixSpectra(Sequence[tuple[Array, Array]]):
    """A matrix as a sequence of spectra. Without m/z, its columns are numbered from 1."""

    def __init__(self, image: Image) -> None:
        self.X = image.X
        self.mz = np.arange(1.0, image.X.shape[1] + 1) if image.mz is None else image.mz

    def __len__(self) -> int:
        return len(self.X)

    def __getitem__(self, row: Any) -> Any:
        return self.mz, self.X[operator.index(row)]

    def __getitems__(self, rows: list[int]) -> list[tuple[Floats, Floats]]:
        return [self[row] for row in rows]


_Rows = _MatrixSpectra  # as an `ImageStudy` that the second release pickled names it


class ImageStudy(Sequence[tuple[Array, Array]]):
    """The spectra of one or more images, end to end, as `open_images` returns them.

    Attributes
    ----------
    coords : ndarray of shape (n_pixels, 2) or (n_pixels, 3)
        Each pixel's position in its own section.
    sections : ndarray of shape (n_pixels,) or None
        The name of each pixel's section, if there are several.
    pixel_size : ndarray of shape (n_pixels, 2) or None
        Each pixel's width and height, if any file gives them. The others get the median.
    files : dict
        The spectra of each file that gives m/z, by its path.
    attrs : dict
        "notes" lists what the readers assumed, and "left_out" counts spectra by reason.
    """

    __module__ = "skda.io"

    def __init__(self, parts: dict[Path, ImzML | Image], attrs: dict[str, Any]) -> None:
        self._parts = parts
        self.attrs = attrs
        self._names = short_names(list(parts))
        self._spectra = [
            part if isinstance(part, ImzML) else _MatrixSpectra(part) for part in parts.values()
        ]
        self._starts = np.cumsum([0, *map(len, self._spectra)])
        self.files = {
            path: spectra
            for (path, part), spectra in zip(parts.items(), self._spectra, strict=True)
            if isinstance(part, ImzML) or part.mz is not None
        }
        self.coords = _join_coords(parts.values())
        self.sections = _join_sections(parts.values(), self._names)
        self.pixel_size = _join_pixel_sizes(parts.values())

    def __len__(self) -> int:
        return int(self._starts[-1])

    def __getitem__(self, rows: Any) -> Any:
        all_rows = range(len(self))  # which checks an index, and counts a negative one from the end
        if isinstance(rows, slice):
            return self.__getitems__(list(all_rows[rows]))
        return self.__getitems__([all_rows[rows]])[0]

    def __getitems__(self, rows: list[int]) -> list[tuple[Floats, Floats]]:
        """Read several spectra at once, which is faster."""
        file_of_row = np.searchsorted(self._starts, rows, "right") - 1
        spectra = []
        for file, pairs in groupby(zip(file_of_row, rows, strict=True), operator.itemgetter(0)):
            rows_in_file = [row - self._starts[file] for _, row in pairs]
            spectra += self._spectra[file].__getitems__(rows_in_file)
        return spectra

    def with_ions(self, X: Floats, mz: Floats | None) -> Image:
        """Return the image of these pixels that has the matrix `X`, whose columns are at `mz`."""
        return Image(X, self.coords, mz, self.attrs, self.pixel_size, self.sections)

    def to_image(
        self, *, ppm: float | None = None, min_frequency: float = 0, memmap: FilePath | None = None
    ) -> Image:
        """Return the spectra as they are in one matrix, or in fixed bins as `read_imzml` does."""
        target = None if memmap is None else check_path(memmap)
        ppm = None if ppm is None else check_real("ppm", ppm, 0.01, 1e6)
        min_frequency = check_real("min_frequency", min_frequency, 0, 1)
        report = Report()
        raw = [part for part in self._parts.values() if isinstance(part, ImzML)]
        if len(raw) == len(self._parts):
            image = self.with_ions(*to_matrix(raw, ppm, min_frequency, target, report))
        elif ppm is not None or min_frequency:
            names = option("ppm") + " and " + option("min_frequency")
            raise ValueError(names + " are for imzML. A matrix is binned already.")
        else:
            image = self._stack(target, report)
        self.attrs["notes"] += report.close()["notes"]
        return image

    def _stack(self, target: Path | None, report: Report) -> Image:
        """Put the matrices one under another. They must have the same columns."""
        matrices: list[tuple[Array, Array | None]] = []
        for part in self._parts.values():
            if isinstance(part, ImzML):
                matrices.append(to_matrix([part], None, 0, target, report))
            else:
                matrices.append((part.X, part.mz))
        first, mz = matrices[0]
        paths = list(self._parts)
        for path, (X, own_mz) in zip(paths, matrices, strict=True):
            if X.shape[1] != first.shape[1] or not _are_same_mz(own_mz, mz):
                message = f"its columns are not those of {paths[0]}. Export both with the same m/z."
                raise fault(path, message)
        if len(matrices) == 1:
            return self.with_ions(first, mz)
        blocks = (X[rows] for X, _ in matrices for rows in row_slices(X.shape))
        dtype = np.result_type(*(X for X, _ in matrices))
        stacked = store(paths[0], blocks, (len(self), first.shape[1]), dtype, target)
        return self.with_ions(stacked, mz)

    def read_mask(self, path: FilePath, *, segments: Sequence[int] | None = None) -> Flags:
        """Read a table of pixels, and tell which of the study's pixels it lists.

        It has the columns `x` and `y`, and `z` and `section` if the study has several. Rows are
        passed over where `tissue` or `mask` is 0 or false, and where `segment` is -1 or is not
        among `segments`.
        """
        report = Report()
        sections = self._names[0] if self.sections is None else self.sections
        mask = read_mask(check_path(path), self.coords, sections, segments, report)
        self.attrs["notes"] += report.close()["notes"]
        return mask


def _join_coords(parts: Collection[ImzML | Image]) -> Array:
    """Return all the positions. Beside a file with layers, one without is at z = 1."""
    n_axes = max(part.coords.shape[1] for part in parts)
    coords = []
    for part in parts:
        n_missing_axes = n_axes - part.coords.shape[1]
        coords.append(np.pad(part.coords, [(0, 0), (0, n_missing_axes)], constant_values=1))
    return np.concatenate(coords)


def _join_sections(parts: Collection[ImzML | Image], names: list[str]) -> Texts | None:
    """Return each pixel's section: its file's name, then its section within that file if any."""
    within_files = [None if isinstance(part, ImzML) else part.sections for part in parts]
    if len(parts) == 1:
        return within_files[0]
    sections = []
    for part, name, within in zip(parts, names, within_files, strict=True):
        if within is None:
            sections.append(np.full(len(part.coords), name))
        else:
            sections.append(np.char.add(f"{name}/", within))
    return np.concatenate(sections)


def _join_pixel_sizes(parts: Collection[ImzML | Image]) -> Floats | None:
    """Return each pixel's width and height. A file that gives none gets the others' median."""
    blocks = []
    for part in parts:
        size = np.nan if part.pixel_size is None else part.pixel_size
        blocks.append(np.full((len(part.coords), 2), size, np.float64))
    sizes = np.concatenate(blocks)
    is_missing = np.isnan(sizes[:, 0])
    if is_missing.all():
        return None
    sizes[is_missing] = np.median(sizes[~is_missing])
    return sizes


def _are_same_mz(first: Array | None, second: Array | None) -> bool:
    if first is None or second is None:
        return first is None and second is None
    return np.array_equal(first, second)


def open_images(
    paths: FilePath | Iterable[FilePath],
    *,
    polarity: str | None = None,
    ms_level: int | None = None,
    verify: bool = True,
    memmap: FilePath | None = None,
) -> ImageStudy:
    """Open one image or several, of any format, as the sections of a study.

    Parameters
    ----------
    paths : path or list of paths
        imzML, .npz or .h5ad files, or tables with x, y and a column for each m/z.
    polarity, ms_level, verify : optional
        As in `open_imzml`. Sections of different polarities or MS levels are refused.
    memmap : path, optional
        A folder for temporary files, in which to keep the matrices. imzML stays where it is.

    Returns
    -------
    ImageStudy
        A sequence of spectra for `IonExtractor`. Its `to_image` gives them as they are.

    Examples
    --------
    One list of ions for two raw sections, and a ready matrix::

        study = open_images(["left.imzML", "right.imzML"])
        extractor = IonExtractor()
        image = study.with_ions(extractor.fit_transform(study), extractor.mz_)

        image = open_images("peaks.h5ad").to_image()
    """
    target = None if memmap is None else check_path(memmap)
    report = Report()
    if target is not None and not target.is_dir():
        raise fault(target, option("memmap") + " must be a folder that exists.")
    parts: dict[Path, ImzML | Image] = {}
    for path in check_paths(paths):
        read = _matrix_reader(path)
        if read is None:
            parts[path] = open_spectra(path, polarity, ms_level, verify, report, choose=True)
        else:
            parts[path] = read(path, target, report)
    for name in ("polarity", "ms_level"):
        kinds = {getattr(part, name, None): path for path, part in parts.items()}
        if len(kinds.keys() - {None}) > 1:
            found = " and ".join(f"{kind} in {path}" for kind, path in kinds.items() if kind)
            raise ValueError(f"The {name.replace('_', ' ')} is {found}. Segment each on its own.")
    return ImageStudy(parts, report.close())


def _matrix_reader(path: Path) -> Any:
    """Return the reader for a file, or None for imzML. A damaged file goes by its name."""
    with open_bytes(path) as stream:
        start = stream.peek(8)
    suffixes = {suffix.lower() for suffix in path.suffixes[-2:]}
    if start.startswith(b"\x89HDF") or ".h5ad" in suffixes:
        return read_h5ad
    is_zip_of_arrays = start.startswith(b"PK") and b".npy" in start[:200]
    if ".npz" in suffixes or is_zip_of_arrays:
        return read_npz
    return None if suffixes & {".imzml", ".xml", ".ibd"} else read_pixel_table
