"""Normalise, smooth and segment an image, then list and draw each segment's marker.

python examples/analyse_image.py mouse_bladder.npz -k 6
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.colors import ListedColormap
from sklearn.metrics import adjusted_rand_score
from sklearn.pipeline import make_pipeline

from skda import SphericalKMeans
from skda.datasets import make_spiked_mixture
from skda.imaging import rank_markers
from skda.preprocessing import SpatialSmoother, TICNormalizer, append_coords

# Okabe and Ito's palette, which readers with any colour vision can tell apart.
COLOURS = ["#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#F0E442", "#000000"]


def load(path: Path | None) -> dict[str, np.ndarray]:
    """Return X, coords, and mz and labels where there are any."""
    if path is not None:
        return dict(np.load(path))
    X, labels, coords = make_spiked_mixture(6400, n_bins=200, n_regions=6, noise=3)
    return {"X": X, "coords": coords, "mz": np.linspace(400, 1000, 200), "labels": labels}


def segment(image: dict[str, np.ndarray], n_segments: int, **smoothing: object) -> np.ndarray:
    n_coords = image["coords"].shape[1]
    pipeline = make_pipeline(
        TICNormalizer(n_coords=n_coords),
        SpatialSmoother(n_coords=n_coords, **smoothing),
        SphericalKMeans(n_segments, random_state=0),
    )
    return pipeline.fit_predict(append_coords(image["X"], image["coords"]))


def paint(
    ax: plt.Axes, coords: np.ndarray, values: np.ndarray, title: str, **style: object
) -> None:
    x, y = (coords - coords.min(axis=0)).T[:2]
    picture = np.full((y.max() + 1, x.max() + 1), np.nan)
    picture[y, x] = values
    ax.imshow(picture, interpolation="nearest", **style)
    ax.set_title(title, fontsize=10)


def draw(
    coords: np.ndarray, spectra: np.ndarray, maps: dict, markers: pd.DataFrame, path: Path
) -> None:
    """Draw the segment maps in the first row, and each segment's best marker below."""
    n_rows = 1 + -(-len(markers) // 3)
    figure, axes = plt.subplots(n_rows, 3, figsize=(12, 2.8 * n_rows), layout="constrained")
    palette = ListedColormap(COLOURS[: len(markers)]) if len(markers) <= 8 else "viridis"
    for ax, (name, labels) in zip(axes[0], maps.items(), strict=True):
        paint(ax, coords, np.where(labels < 0, np.nan, labels), name, cmap=palette)
    figure.colorbar(axes[0, 1].images[0], ticks=range(len(markers)), label="segment", shrink=0.7)
    for ax, marker in zip(axes[1:].flat, markers.itertuples(), strict=False):
        ion = spectra[:, marker.bin]
        name = f"m/z {marker.mz:.2f}" if "mz" in markers else f"bin {marker.bin}"
        paint(ax, coords, ion, f"segment {marker.segment}: {name}", vmax=np.quantile(ion, 0.99))
    for ax in axes.flat:
        ax.set_axis_off()
    figure.savefig(path, dpi=120)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("path", nargs="?", type=Path, help="an .npz with X, coords and maybe mz")
    parser.add_argument("-k", type=int, default=6, help="number of segments")
    parser.add_argument("--sigma", type=float, default=1.5, help="smoothing width in pixels")
    parser.add_argument("-o", "--output", type=Path, default=Path(), help="folder for the figure")
    arguments = parser.parse_args()

    image = load(arguments.path)
    maps = {"unsmoothed": segment(image, arguments.k, sigma=0)}
    for method in ("gaussian", "bilateral"):
        maps[method] = segment(image, arguments.k, sigma=arguments.sigma, method=method)
    if "labels" in image:
        for name, labels in maps.items():
            print(f"{name}: ARI {adjusted_rand_score(image['labels'], labels):.3f} with the labels")

    spectra = TICNormalizer().fit_transform(image["X"])
    markers = rank_markers(spectra, maps["gaussian"], mz=image.get("mz"), n_top=2)
    print("Pixels in each segment:", *np.bincount(maps["gaussian"] + 1)[1:])
    print(markers.to_string(index=False, float_format="{:.3f}".format))
    arguments.output.mkdir(parents=True, exist_ok=True)
    best = markers[markers["rank"] == 1]
    draw(image["coords"], spectra, maps, best, arguments.output / "segments.png")


if __name__ == "__main__":
    main()
