"""Bring a PeakMatcher that was stored in an earlier pickle format up to the present one.

Format 1 had one pair of tolerances, one m/z offset a run and one group, and kept unknown charges
apart. Format 2 had no subsets, names or far partners. What was never measured is NaN.
"""

from typing import Any

import numpy as np

from skda._core.typing import Array, Floats, Records
from skda._kernels.lcms.errors import BINS, MOBILITY, MZ, N_AXES, RT
from skda._kernels.lcms.records import FEATURE
from skda.lcms._correction import RunCorrections
from skda.lcms._errors import DEVIATIONS, errors_by_run
from skda.lcms._features import FeatureSet
from skda.lcms._model import FAR_EDGES, MatchModel, Tolerances
from skda.lcms._sample import CalibrationUnits
from skda.lcms._storage import STORED_FEATURE, store_features, store_model
from skda.lcms._table import ChosenColumns

_NO_FAR_PARTNERS = np.zeros((N_AXES, len(FAR_EDGES) - 1))


def from_format_2(state: dict[str, Any]) -> dict[str, Any]:
    state = state | {"identity": None, "keep_apart": None, "reference_run": None}
    if "labels_" not in state:
        return state
    n_peaks = len(state["labels_"])
    features = {
        "records": _with_names(state["_features_"]["records"]),
        "subset": np.zeros(state["n_clusters_"], np.int64),
    }
    return state | {
        "q_values_": np.full(n_peaks, np.nan),
        "contradiction_rate_": np.nan,
        "_model_": state["_model_"] | {"far_density": _NO_FAR_PARTNERS.copy()},
        "_features_": state["_features_"] | features,
        "_columns_": ChosenColumns()._asdict(),
        "_new_run_names_": {},
        "_subsets_": [()],
        "_names_": [None],
        "_name_": np.zeros(n_peaks, np.int32),
        "_charge_": np.zeros(n_peaks, np.int16),
        "_subset_": np.zeros(n_peaks, np.int32),
        "_mobility_": None,
    }


def _with_names(old: Records) -> Records:
    records = np.zeros(len(old), STORED_FEATURE)
    for field in old.dtype.names or ():
        records[field] = old[field]
    return records


def from_format_1(state: dict[str, Any]) -> dict[str, Any]:
    state = state | {"unknown_charge": "apart", "mobility_tolerance": "auto"}
    if "labels_" not in state:
        return state
    tolerances = Tolerances(**state.pop("_tolerances_"))
    model = _model(tolerances, state["corrected_"][:, MZ], state["_correction_"])
    return state | {
        "false_match_rate_": np.nan,
        "mz_da_": tolerances.mz if tolerances.in_da else None,
        "mobility_tolerance_": None,
        "_model_": store_model(model),
        "_correction_": _corrections(state["_correction_"], model)._asdict(),
        "_features_": store_features(_features(state["_features_"], model)),
        "_report_": _report(state, model),
    }


def _model(tolerances: Tolerances, mz: Floats, correction: dict[str, Floats]) -> MatchModel:
    n_runs = len(correction["offset"])
    masses = np.append(mz, 1.0)  # an MPI rank may have held no peaks
    units = CalibrationUnits(tolerances.in_da, (0.0, np.nan), np.zeros(n_runs), np.nan)
    low = np.array([units.mz(masses.min()), correction["grid"][0]])
    high = np.array([units.mz(masses.max() + 1), correction["grid"][-1]])
    variance = (np.array([tolerances.mz, tolerances.rt, 1.0]) / DEVIATIONS) ** 2
    return MatchModel(
        tolerances=tolerances,
        given=np.ones(N_AXES, bool),
        typical_mz=float(np.median(masses)),
        time_widths=np.ones(BINS),
        units=units,
        errors=errors_by_run(np.tile(variance, (n_runs, 1)), low, high, np.zeros(N_AXES), 0.0),
        pair_probability=1.0,
        isomers=0.0,
        group=np.zeros(n_runs, np.int64),
        run_odds_ratio=np.ones(n_runs),
        unknown_joins=False,
        far_density=_NO_FAR_PARTNERS,
    )


def _corrections(old: dict[str, Floats], model: MatchModel) -> RunCorrections:
    """Make each run's m/z offset a constant curve of two points."""
    offset = old["offset"]
    tables = model.errors.tables
    return RunCorrections(
        grid=old["grid"],
        drift=old["drift"],
        mz_grid=np.array([tables.low[MZ], tables.high[MZ]]),
        mz_by_mz=np.c_[offset, offset],
        aligned_grid=np.array([tables.low[RT], tables.high[RT]]),
        mz_by_rt=np.zeros((len(offset), 2)),
        mobility=np.zeros(len(offset)),
        offset=offset,
    )


def _features(old: dict[str, Array], model: MatchModel) -> FeatureSet:
    size = old["moments"][:, 0]
    mean = old["moments"][:, 1:3]
    scatter = old["moments"][:, 3:]
    charge = old["charge"].astype(np.int64)
    records = np.zeros(len(size), FEATURE)
    for name in ("size", "odds_ratio_sum", "n_charged"):
        records[name] = size
    records["count"][:, :MOBILITY] = size[:, None]
    records["precision"][:, :MOBILITY] = size[:, None] * DEVIATIONS**2
    records["mean"][:, MZ] = mean[:, MZ]
    records["mean"][:, RT] = model.flatten_times(mean[:, RT] * model.tolerances.rt)
    records["scatter"][:, :MOBILITY] = scatter * DEVIATIONS**2
    records["charge"] = model.charges(charge)
    return FeatureSet(
        records=records,
        mean=mean,
        scatter=scatter,
        weighted_mean=old["weighted_mean"],
        charge=charge,
        n_runs=old["n_runs"],
        intensity=old["intensity"],
        group=np.zeros(len(size), np.int64),
        subset=np.zeros(len(size), np.int64),
    )


def _report(state: dict[str, Any], model: MatchModel) -> dict[str, Array]:
    run = state["_run_"]
    n_runs = len(model.group)
    unknown = np.full(n_runs, np.nan)
    return {
        "n_peaks": np.bincount(run, minlength=n_runs),
        "anchors": unknown,
        "rt_spread_before": unknown,
        "rt_spread_after": unknown,
        "mz_spread_before": unknown,
        "mz_spread_after": unknown,
        "aligned": state["_correction_"]["drift"].any(axis=1),
        "group": model.group,
        "n_matched": np.bincount(run[state["labels_"] >= 0], minlength=n_runs),
    }
