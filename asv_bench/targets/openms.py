"""OpenMS's KD feature linker, as a peer."""

import time

import numpy as np
import pandas as pd


def link_with_kd(
    peaks: pd.DataFrame, mz_ppm: float, rt_tolerance: float, *, warp: bool
) -> tuple[float, np.ndarray]:
    """Return the seconds that `group` took, without building its input, and the labels."""
    import pyopenms as oms

    maps = []
    for _, rows in peaks.reset_index(drop=True).groupby("run"):
        features = oms.FeatureMap()
        for row in rows.itertuples():
            feature = oms.Feature()
            feature.setMZ(row.mz)
            feature.setRT(row.rt)
            feature.setCharge(int(getattr(row, "charge", 2)))
            feature.setIntensity(float(np.nan_to_num(getattr(row, "intensity", 1.0), nan=1.0)))
            feature.setUniqueId(row.Index + 1)
            features.push_back(feature)
        maps.append(features)

    linker, consensus = oms.FeatureGroupingAlgorithmKD(), oms.ConsensusMap()
    settings = linker.getDefaults()
    settings.setValue("warp:enabled", "true" if warp else "false")
    settings.setValue("warp:mz_tol", float(mz_ppm))
    settings.setValue("link:mz_tol", float(mz_ppm))
    settings.setValue("link:rt_tol", float(rt_tolerance))
    linker.setParameters(settings)
    linker.setLogType(oms.LogType.NONE)
    start = time.perf_counter()
    linker.group(maps, consensus)
    seconds = time.perf_counter() - start

    labels = np.full(len(peaks), -1)
    for number, group in enumerate(consensus):
        labels[[handle.getUniqueId() - 1 for handle in group.getFeatureList()]] = number
    return seconds, labels
