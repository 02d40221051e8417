import numpy as np
import pytest

from skda.lcms import landmark_recovery, occupancy_summary
from tests.lcms.tables import study

WIDTHS = {"mz_ppm": 10, "rt_tolerance": 2}


def at(*times):
    return [[500.0, rt] for rt in times]


def test_occupancy_by_counting():
    peaks = at(0, 2, 10, 11, 12, 30, 40)
    summary = occupancy_summary(peaks, [7, 7, 3, 3, 3, -1, 9], **WIDTHS)
    assert list(summary.values())[:5] == [4, 2, 1, 1, 0]
    assert summary["rt_error"] == pytest.approx(4 * 0.25 / 5)
    assert summary["mz_error"] == 0
    assert np.isnan(summary["rt_error_over_30"])


def test_true_clusters_have_a_scaled_error_of_a_ninth():
    peaks = study(60, 200)
    summary = occupancy_summary(peaks, peaks.truth, mz_ppm=6, rt_tolerance=6)
    assert summary["size_over_30"] == 200
    assert summary["mz_error_over_30"] == pytest.approx(1 / 9, rel=0.06)
    assert summary["rt_error_over_30"] == pytest.approx(1 / 9, rel=0.06)


def test_landmarks_by_counting():
    # The first is found, with one stranger and one trimmed outlier. The second is cut in two.
    peaks = at(10, 10, 10, 10, 11, 15, 50, 50, 51, 51, 90, 90)
    landmarks = [0, 0, 0, 0, -1, -1, 1, 1, 1, 1, 2, 2]
    labels = [5, 5, 5, 5, 5, 5, 1, 1, 2, 2, 3, 3]
    assert landmark_recovery(peaks, labels, landmarks, **WIDTHS) == pytest.approx(
        {
            "landmarks": 2,
            "recovered": 1,
            "mz_error": 0,
            "rt_error": 0.1**2,
            "landmark_peaks": 4,
            "other_peaks": 1,
        }
    )


def test_nothing_clustered_recovers_nothing():
    assert landmark_recovery(at(1, 1, 1, 1), [-1] * 4, [0] * 4, **WIDTHS)["recovered"] == 0


def test_labels_of_the_wrong_length_are_refused():
    with pytest.raises(ValueError, match="labels must be 2 integers"):
        occupancy_summary(at(1, 2), [0], **WIDTHS)
