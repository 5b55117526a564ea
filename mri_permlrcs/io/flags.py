"""What the flags and discards in ISMRMRD's acquisition header say."""

import ismrmrd
import numpy as np


def flag_mask(*flags: int) -> int:
    return sum(1 << (flag - 1) for flag in flags)


def has_flag(heads: np.ndarray, *flags: int) -> np.ndarray:
    return np.asarray(heads["flags"] & np.uint64(flag_mask(*flags)) != 0)


def is_calibration(heads: np.ndarray) -> np.ndarray:
    return has_flag(heads, ismrmrd.ACQ_IS_PARALLEL_CALIBRATION, ismrmrd.ACQ_IS_PARALLEL_CALIBRATION_AND_IMAGING)


def is_calibration_only(heads: np.ndarray) -> np.ndarray:
    return is_calibration(heads) & ~has_flag(heads, ismrmrd.ACQ_IS_PARALLEL_CALIBRATION_AND_IMAGING)


def kept(heads: np.ndarray) -> list[slice]:
    """For each acquisition, the samples that are not discarded, in the order that runs forward."""
    starts = heads["discard_pre"].tolist()
    stops = np.maximum(heads["number_of_samples"].astype(np.int64) - heads["discard_post"], 0).tolist()
    return [
        slice(stop - 1, start - 1 if start else None, -1) if turn and stop else slice(start, stop)
        for start, stop, turn in zip(starts, stops, has_flag(heads, ismrmrd.ACQ_IS_REVERSE), strict=True)
    ]


def kept_count(heads: np.ndarray) -> np.ndarray:
    return heads["number_of_samples"].astype(np.int64) - heads["discard_pre"] - heads["discard_post"]
