"""Pulseq's .seq, through pypulseq: where, when and under which labels each ADC event samples k-space."""

import hashlib
import io
import re
import tempfile
import traceback
import warnings
from contextlib import redirect_stdout
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import InputError
from ..notes import Notes
from ..source import check_size, decoded, parsing, plain

MAX_FILE_BYTES = 2**28
MAX_SAMPLES = 2**26  # of all ADC events, of all shapes, and of all gradient ramps on their raster
WIDEST_FOV = 5  # metres; older sequences state millimetres
ADC_COLUMN, GRADIENT_COLUMNS = 5, slice(2, 5)  # of a block's events
RF_FREQUENCY = 8  # in a row of the RF library
SIGNATURE = b"\n[SIGNATURE]"
# pypulseq never returns from a file that ends inside a shape, unless something follows that is no number.
END_MARK = "\n\n[SIGNATURE]\nType none\n\n"


@dataclass(frozen=True, eq=False)
class Pulseq:
    """All arrays but `k` and `fov` have an entry for each ADC event."""

    path: Path
    fov: np.ndarray  # (z, y, x) in mm, or 0
    duration: float  # seconds
    k: np.ndarray  # (all samples, 3), as (z, y, x) in cycles per mm
    samples: np.ndarray
    start: np.ndarray  # seconds
    dwell: np.ndarray  # seconds
    excitation: np.ndarray  # how many came before it
    frequency: np.ndarray  # of the last of those, in Hz
    labels: dict[str, np.ndarray]


def read_sequence(path: Path, notes: Notes) -> Pulseq:
    try:
        with warnings.catch_warnings(action="ignore"):
            import pypulseq
    except ImportError as error:
        raise InputError("Pulseq sequences need pypulseq: install mri-permlrcs with its extra [pulseq]") from error

    check_size(f"the text of {path}", (path.stat().st_size,), MAX_FILE_BYTES)
    content = path.read_bytes()
    text = "\n".join(" ".join(line.split()) for line in decoded(content).splitlines())
    check_size(f"the shapes in {path}", (sum(map(int, re.findall(r"num_samples (\d{1,30})", text))),), MAX_SAMPLES)
    sequence = pypulseq.Sequence()
    try:
        with parsing(path, "Pulseq"), redirect_stdout(io.StringIO()):
            _parse(text, sequence)
            played = _play(path, sequence)
    except InputError as error:
        stated = re.search(r"^major (\d{1,3})\nminor (\d{1,3})\nrevision (\d{1,3})", text, re.MULTILINE)
        known = (sequence.version_major, sequence.version_minor, sequence.version_revision)
        if stated and tuple(map(int, stated.groups())) > tuple(map(int, known)):
            raise InputError(
                f"{path} has Pulseq version {'.'.join(stated.groups())}, and pypulseq {pypulseq.__version__} "
                f"cannot read it ({plain(error.__cause__ or error)}): update pypulseq"
            ) from error
        raise
    if not _matches_signature(content):
        notes.warnings.append("The sequence does not match its signature, so it was changed after it was written.")
    return played


def _parse(text: str, sequence: Any) -> None:
    """pypulseq reads only from a path, and only text as it writes it."""
    with tempfile.TemporaryDirectory() as folder:
        (tidy := Path(folder, "tidy.seq")).write_bytes((text + END_MARK).encode("ascii", "replace"))
        try:
            sequence.read(str(tidy), detect_rf_use=True, remove_duplicates=False)
        except Exception as error:
            traceback.clear_frames(error.__traceback__)  # which closes the file that pypulseq left open
            raise


def _play(path: Path, sequence: Any) -> Pulseq:
    events = np.array(list(sequence.block_events.values()), int).reshape(len(sequence.block_events), -1)
    adcs = [sequence.adc_library.data[number][:2] for number in events[:, ADC_COLUMN] if number]
    if not adcs:
        raise InputError(f"{path} has no ADC event, so it measures nothing")
    samples, dwell = np.array(adcs, float).T
    if samples.min() < 1:
        raise ValueError("an ADC event has no samples")
    check_size(f"the ADC events of {path}", (samples.sum(),), MAX_SAMPLES)
    check_size(f"the gradient ramps of {path}", (_ramp_steps(sequence, events),), MAX_SAMPLES)
    k, _, excitations, _, times = sequence.calculate_kspace()
    if not np.isfinite(k).all():
        raise ValueError("its trajectory is not finite")
    start = times[(samples.cumsum() - samples).astype(int)]
    excitation = np.searchsorted(excitations, start)
    frequencies = (
        sequence.rf_times()[1][0] if len({row[RF_FREQUENCY] for row in sequence.rf_library.data.values()}) > 1 else None
    )
    labelled = sequence.label_set_library.data or sequence.label_inc_library.data
    labels = sequence.evaluate_labels(evolution="adc") if labelled else {}
    return Pulseq(
        path=path,
        fov=_field_of_view(sequence.definitions.get("FOV", ())),
        duration=sum(sequence.block_durations.values()),
        k=k[::-1].T / 1000,
        samples=samples.astype(np.int64),
        start=start,
        dwell=dwell,
        excitation=excitation,
        frequency=np.zeros(len(start)) if frequencies is None else np.append(0, frequencies)[excitation],
        labels={name: np.asarray(values, np.int64) for name, values in labels.items()},
    )


def _ramp_steps(sequence: Any, events: np.ndarray) -> int:
    """At most how many raster points pypulseq will spend on the gradients."""
    library, steps = sequence.grad_library, 0.0
    durations = np.array(list(sequence.block_durations.values()))
    shaped = [number for number, kind in library.type.items() if kind != "t"]
    for number, count in zip(*np.unique(events[:, GRADIENT_COLUMNS], return_counts=True), strict=True):
        if number and library.type[number] == "t":
            _, rise, _, fall, *_ = library.data[number]
            steps += count * (abs(rise) + abs(fall))
    steps += np.abs(durations[np.isin(events[:, GRADIENT_COLUMNS], shaped).any(axis=1)]).sum()
    return round(abs(steps / sequence.grad_raster_time))


def _field_of_view(definition: Any) -> np.ndarray:
    if isinstance(definition, str):
        return np.zeros(3)
    lengths = np.atleast_1d(np.asarray(definition, float))
    lengths = np.append(lengths.repeat(2) if len(lengths) == 1 else lengths, np.zeros(3))[:3]
    lengths = np.where(np.isfinite(lengths) & (lengths > 0), lengths, 0)
    return np.round(lengths[::-1] * (1000 if lengths.max() <= WIDEST_FOV else 1), 6)


def _matches_signature(content: bytes) -> bool:
    """True if there is none. The ends of the lines may have changed on the way from one system to another."""
    unix = decoded(content).replace("\r\n", "\n").encode()
    stated = re.search(rb"^Type md5\s+Hash (\w+)", unix.partition(SIGNATURE)[2], re.MULTILINE)
    if stated is None:
        return True
    signed = unix.partition(SIGNATURE)[0]
    forms = (signed, signed.replace(b"\n", b"\r\n"), content.partition(SIGNATURE)[0])
    return stated[1].decode().lower() in {hashlib.md5(form, usedforsecurity=False).hexdigest() for form in forms}
