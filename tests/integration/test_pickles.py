"""Estimators stored by earlier releases load and predict. Run as a module, this stores new ones."""

import pickle
import pickletools
from pathlib import Path

import numpy as np
import pytest
from sklearn.base import clone

from skda import TemporalPatternMiner
from skda._core import base
from skda.imaging import IonExtractor, SegmentTree
from skda.lcms import PeakMatcher
from skda.preprocessing import (
    IntensityTransformer,
    LogRatioTransformer,
    SectionScaler,
    SpatialSmoother,
    TICNormalizer,
    append_coords,
)
from tests.integration.jobs import (
    charged_runs,
    drifting_spectra,
    jobs,
    named_runs,
    profile_spectra,
    replicated_courses,
    runs_with_mobility,
    three_groups,
    two_sections,
)

pytestmark = pytest.mark.filterwarnings("ignore:The graph is disconnected")

FOLDER = Path(__file__).parent / "pickles"
FIRST_FORMATS = dict.fromkeys(
    ["intensities", "ions", "ions_profiles", "patterns_auto", "patterns_bulk", "matcher_mobility"],
    2,
) | dict.fromkeys(["tree", "sections", "matcher_named"], 3)


def everything():
    X, _ = three_groups()
    steps = {
        "log_ratios": (LogRatioTransformer([0, 1, 1, 2, 2]), X),
        "tic": (TICNormalizer(), X),
        "smoother": (SpatialSmoother(), append_coords(X, np.c_[np.divmod(np.arange(90), 10)])),
        "intensities": (IntensityTransformer(), X),
        "ions": (IonExtractor(), drifting_spectra()),
        "ions_profiles": (IonExtractor(), profile_spectra()),
        "patterns_auto": (TemporalPatternMiner(thresholds="auto"), replicated_courses()),
        "patterns_bulk": (
            TemporalPatternMiner(None, thresholds="auto"),
            replicated_courses()[..., 0],
        ),
        "matcher_mobility": (PeakMatcher(), runs_with_mobility()),
        "tree": (SegmentTree(3, n_leaves=6, random_state=0), X),
        "sections": (SectionScaler(n_coords=1), two_sections()),
        "matcher_named": (PeakMatcher(identity="name", keep_apart="faims"), named_runs()),
    }
    return {name: job[:2] for name, job in jobs().items()} | steps


def result_of(model, X):
    return np.asarray(model.predict(X) if hasattr(model, "predict") else model.transform(X))


STORED = [
    (version, name)
    for name in everything()
    for version in range(FIRST_FORMATS.get(name, 1), base.PICKLE_FORMAT + 1)
]


@pytest.mark.parametrize(("version", "name"), STORED)
def test_a_stored_estimator_gives_what_it_gave(version, name):
    model, expected = pickle.loads((FOLDER / f"{name}-{version}.pkl").read_bytes())
    template, X = everything()[name]
    np.testing.assert_allclose(result_of(model, X), expected, rtol=1e-6)
    kept = {"unknown_charge": "apart"} if (name, version) == ("matcher", 1) else {}
    if name.startswith("ions") and version < 3:
        kept = {"min_frequency": 0.01}  # the default that it was fitted with
    assert clone(model).get_params() == template.get_params() | kept
    for attribute in dir(template.fit(X)):
        if attribute.endswith("_") and not attribute.startswith("_"):
            assert hasattr(model, attribute) == hasattr(template, attribute)


@pytest.mark.parametrize("name", everything())
def test_a_pickle_names_no_private_module(name):
    model, X = everything()[name]
    steps = pickletools.genops(pickle.dumps(model.fit(X), protocol=2))
    modules = {argument.split()[0] for step, argument, _ in steps if step.name == "GLOBAL"}
    others = {module for module in modules if module.split(".")[0] not in ("numpy", "_codecs")}
    assert others - {"__builtin__"} == {type(model).__module__}
    assert "._" not in type(model).__module__


def test_a_matcher_of_format_1_keeps_its_tables_and_its_rule_for_charges():
    """The fixture was stored by the released version, with its tables, from `charged_runs`."""
    model, tables = pickle.loads((FOLDER / "matcher_charged-1.pkl").read_bytes())
    for name, expected in tables.items():
        np.testing.assert_allclose(np.asarray(getattr(model, name), float), expected, rtol=1e-12)
    peaks = charged_runs()
    np.testing.assert_array_equal(model.predict(peaks), model.labels_)
    known = peaks["charge"] != 0
    assert (model.predict(peaks | {"charge": 0 * peaks["charge"]})[known] == -1).all()
    assert model.runs_["n_peaks"].tolist() == [40] * 3
    assert np.isnan(model.false_match_rate_)


def test_a_newer_format_is_refused(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(base, "PICKLE_FORMAT", base.PICKLE_FORMAT + 1)
        stored = pickle.dumps(TICNormalizer())
    with pytest.raises(ValueError, match="newer skda"):
        pickle.loads(stored)


if __name__ == "__main__":
    FOLDER.mkdir(exist_ok=True)
    for name, (model, X) in everything().items():
        if not (path := FOLDER / f"{name}-{base.PICKLE_FORMAT}.pkl").exists():
            path.write_bytes(pickle.dumps((model.fit(X), result_of(model, X)), protocol=4))
