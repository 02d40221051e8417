"""Where each row is a sample, a column of numbers may label the samples, and is then no series."""

import numpy as np
import pandas as pd
import pytest

from skda import SkdaWarning
from skda.io import read_time_courses

pytestmark = pytest.mark.filterwarnings("error")

TIMES = np.repeat([0, 2, 4, 8], 6)
LABELS = {
    "animal": np.tile([4601, 4643, 4756, 4757, 4854, 5389], 4),
    "dose": np.tile([0, 0, 0.5, 0.5, 2.5, 2.5], 4),
    "plate of each time": np.repeat([17, 17, 23, 40], 6),
    "batch dealt at random": np.random.default_rng(0).permutation(np.arange(24) % 3 + 1),
    "injection among QCs": np.random.default_rng(0).permutation(np.arange(24) * 7 // 6 + 3),
    "animal sampled once": 100 * (TIMES + 1) + np.arange(24) % 6,
}


@pytest.fixture
def write(save):
    """Write two measured series and these columns, with the rows in no order."""

    def write_table(columns, times=TIMES, rows=slice(None)):
        values = np.random.default_rng(1).lognormal(3, 1, (2, len(times)))
        frame = pd.DataFrame({"time": times, "Ala": values[0], "Gly": values[1], **columns})
        return save(frame.iloc[rows].sample(frac=1, random_state=0).to_csv(index=False))

    return write_table


@pytest.mark.parametrize("rows", [slice(None), slice(1, -2)], ids=["whole", "with gaps"])
@pytest.mark.parametrize("kind", LABELS)
def test_labels_are_left_out_whatever_their_heading(write, kind, rows):
    path = write({"Leu": LABELS[kind]}, rows=rows)
    with pytest.warns(SkdaWarning, match=r"under 'Leu' seem to label.*values='\*'"):
        courses = read_time_courses(path)
    assert courses.index.tolist() == ["Ala", "Gly"]
    everything = read_time_courses(path, values="*", zero_is_missing=False)
    assert everything.index.tolist() == ["Ala", "Gly", "Leu"]
    pd.testing.assert_frame_equal(everything.iloc[:2], courses)


def test_labels_do_not_hide_each_other(write):
    path = write({f"{kind} x": labels for kind, labels in LABELS.items()})
    with pytest.warns(SkdaWarning, match="seem to label"):
        assert read_time_courses(path).index.tolist() == ["Ala", "Gly"]


@pytest.mark.parametrize("heading", ["subject", "cage"])
def test_a_property_of_an_animal_is_found_though_each_has_its_own_times(write, heading):
    animals = {heading: list("abcdef") * 4, "kg": np.tile([71.5, 80, 66.2, 59, 90.1, 73], 4)}
    with pytest.warns(SkdaWarning, match="under 'kg' seem"):
        courses = read_time_courses(write(animals, TIMES + np.arange(24) % 6 / 4))
    assert courses.index.tolist() == ["Ala", "Gly"]


@pytest.mark.parametrize(
    "series",
    [
        np.zeros(24),
        np.full(24, 7),
        np.full(24, np.nan),
        np.eye(24)[5],
        np.random.default_rng(0).poisson(1, 24),
        np.random.default_rng(0).poisson(5 + 5 * TIMES),
        np.random.default_rng(0).poisson(5000, 24),
    ],
    ids=["zeros", "constant", "empty", "one count", "few counts", "rising counts", "many counts"],
)
def test_a_true_series_stays(write, series):
    courses = read_time_courses(write({"Leu": series}), zero_is_missing=False)
    np.testing.assert_array_equal(np.sort(courses.loc["Leu"]), np.sort(series))


def test_among_many_counts_only_a_pattern_beyond_luck_is_a_label(write):
    counts = np.random.default_rng(0).poisson(np.geomspace(0.1, 50, 300), (24, 300))
    counts[:, 0] = LABELS["batch dealt at random"]
    genes = {f"g{i}x": column for i, column in enumerate(counts.T)}
    with pytest.warns(SkdaWarning, match="under 'Pig' seem"):
        courses = read_time_courses(write(genes | {"Pig": LABELS["animal"]}), zero_is_missing=False)
    assert courses.index.tolist() == ["Ala", "Gly", *genes]


def test_a_series_with_units_in_its_cells_is_not_lost_in_silence(write):
    path = write({"Leu": [f"{5 + i / 10} mM" for i in range(24)], "salt": ["0.5 M"] * 24})
    with pytest.warns(SkdaWarning, match="'Leu' has text beside its numbers"):
        assert read_time_courses(path).index.tolist() == ["Ala", "Gly"]


def test_a_lone_series_stays(save):
    path = save(pd.DataFrame({"time": range(8), "leaves": range(1, 9)}).to_csv(index=False))
    assert read_time_courses(path).loc["leaves"].tolist() == list(range(1, 9))


def test_real_counts_on_their_side_lose_no_series(data_dir, save):
    path = data_dir / "time_courses" / "fission.csv.gz"
    with pytest.warns(SkdaWarning, match="guessed times"):
        courses = read_time_courses(path, zero_is_missing=False)
    weakest = courses.loc[courses.sum(axis=1).nsmallest(500).index]
    turned = read_time_courses(save(weakest.T.to_csv()), zero_is_missing=False)
    assert turned.index.tolist() == weakest.index.tolist()
