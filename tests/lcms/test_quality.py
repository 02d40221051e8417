import pandas as pd
import pytest

from skda.lcms import PeakMatcher
from skda.metrics import pair_f1_score
from tests.lcms.tables import generated


@pytest.mark.parametrize(
    ("name", "tolerances", "openms"),
    [("lange_m1", (80, 32), 0.996), ("artms_ph", (2, 20), 0.927), ("cptac6_moff", (7, 140), 0.943)],
)
def test_real_runs_against_the_best_of_openms(data_dir, name, tolerances, openms):
    peaks = pd.read_csv(data_dir / "peaks" / f"{name}.csv.gz")
    known = (peaks.truth >= 0).to_numpy()
    for matcher, least in ((PeakMatcher(*tolerances), openms), (PeakMatcher(), openms - 0.01)):
        assert pair_f1_score(peaks.truth[known], matcher.fit_predict(peaks)[known]) > least


@pytest.mark.parametrize(("options", "least"), [({"crowding": 30}, 0.98), ({"drift": 60}, 0.99)])
def test_generated_runs(options, least):
    peaks = generated(**options)
    assert pair_f1_score(peaks.truth, PeakMatcher().fit_predict(peaks)) >= least
