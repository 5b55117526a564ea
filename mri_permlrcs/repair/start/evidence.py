"""The one measure by which every hypothesis is judged: how well the other readouts predict each one."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.linalg
from scipy.sparse import csr_array

from .links import Links

_RIDGE = 0.03
_CLEAR_SHARE = 0.7
_LEAST_PROMISE = 0.02
_PAIRS_PER_COEFFICIENT = 40
_SHARED_BY_PAIRS = 0.5  # two linked readouts each predict the other, so their agreement is counted twice


@dataclass(frozen=True, eq=False)
class Signals:
    """The readouts that may be put in the places, and the links between the places.

    Attributes:
        values: (candidates, rows, columns, channels) complex64. Candidate j is stored readout j; if there are more,
            candidate slots + j is the same readout turned round. Columns are positions along a Cartesian line.
        sure: (candidates, rows), the norm of the signal, without the noise.
    """

    values: np.ndarray
    sure: np.ndarray
    links: Links

    @property
    def slots(self) -> int:
        return len(self.links.place)

    @cached_property
    def unit_vectors(self) -> np.ndarray:
        return unit_rows(self.values)


class Evidence:
    """Predictions for any arrangement, with the filters that were learned in one.

    An arrangement is an array `sources`, which names the candidate in each place, or -1 for none yet.
    """

    def __init__(self, signals: Signals, sources: np.ndarray) -> None:
        self.signals, self.sources, self.slots = signals, sources, signals.slots
        links, values = signals.links, signals.values
        self._bank_row = (links.tap * values.shape[1] + links.row).astype(np.int32)
        self._bank = values if links.taps == 1 else _filtered(values, _learn_filters(signals, sources))

    def predict(self, sources: np.ndarray, places: np.ndarray | None = None) -> np.ndarray:
        """(places, rows, columns, channels). With `places`, each has an arrangement of its own in `sources`."""
        links, values = self.signals.links, self.signals.values
        if places is None:
            candidate, bank_row, weight = sources[links.place], self._bank_row, links.weight
        else:
            candidate = sources[np.arange(len(places))[:, None, None], links.place[places]]
            bank_row, weight = self._bank_row[places], links.weight[places]
        row = candidate * (links.taps * values.shape[1]) + bank_row
        sums = gather(self._bank.reshape(-1, values[0, 0].size), row, weight * (candidate >= 0))
        return sums.reshape(-1, *values.shape[1:])

    def gains(self, predictions: np.ndarray, candidates: np.ndarray | None = None) -> np.ndarray:
        """(predictions, candidates): the log-likelihood ratio, for each degree of freedom, that they are one."""
        if candidates is None:
            return gain(unit_rows(predictions) @ self.signals.unit_vectors.T)
        span = self.signals.unit_vectors[candidates[0] : candidates[-1] + 1]  # ascending; a view saves a copy
        return gain((span @ unit_rows(predictions).T)[candidates - candidates[0]].T)

    def paired_gains(self, predictions: np.ndarray, candidates: np.ndarray) -> np.ndarray:
        return gain(np.einsum("ij,ij->i", unit_rows(predictions), self.signals.unit_vectors[candidates]))

    def total(self, sources: np.ndarray) -> float:
        return float(self.paired_gains(self.predict(sources), sources).sum())

    @cached_property
    def predictions(self) -> np.ndarray:
        return self.predict(self.sources)

    @cached_property
    def place_gains(self) -> np.ndarray:
        return self.paired_gains(self.predictions, self.sources)

    @cached_property
    def score(self) -> float:
        return float(self.place_gains.sum())

    @cached_property
    def nats(self) -> float:
        """The log-likelihood that a gain of 1 is worth."""
        return _SHARED_BY_PAIRS * freedom(self.signals.unit_vectors[self.sources], unit_rows(self.predictions))

    @cached_property
    def fit(self) -> float:
        """The `agreement` as a share of what is promised; NaN if too little is promised to tell."""
        found, promised = self.agreement
        energy = np.square(self.signals.values[self.sources].view(np.float32)).sum()
        return float(found.sum() / promised.sum()) if promised.sum() > _LEAST_PROMISE * energy else np.nan

    @cached_property
    def agreement(self) -> tuple[np.ndarray, np.ndarray]:
        return agreement(self.signals, self.sources)


def agreement(signals: Signals, sources: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(slots, rows) twice: how far linked samples agree, and how far the geometry says that they should."""
    links, values, sure = signals.links, signals.values, signals.sure
    row = sources[links.place] * values.shape[1] + links.row
    weight = links.weight * (links.correlation > 0)
    sums = gather(values.reshape(-1, values[0, 0].size), row, weight).view(np.float32)
    own = values[sources].reshape(len(sums), -1).view(np.float32)
    promised = sure[sources] * (weight * links.correlation * sure.ravel()[row]).sum(axis=-1)
    found = np.einsum("ij,ij->i", own, sums).reshape(promised.shape)
    # Where noise dominates, its ups and downs would pass for signal that fails to agree.
    clear = sure[sources] ** 2 > _CLEAR_SHARE * np.einsum("ij,ij->i", own, own).reshape(promised.shape)
    return found * clear, promised * clear


def frame_phases(signals: Signals, frames: int) -> np.ndarray | None:
    """The phase of each frame, as after an inversion or with a drifting field, if undoing it makes them agree more."""
    links, (slots, rows) = signals.links, signals.values.shape[:2]
    table = signals.values.reshape(slots * rows, -1)
    frame = np.tile(np.arange(rows) // (rows // frames), slots)
    coupling = np.zeros((frames, frames), complex)
    for link in np.flatnonzero(links.tap[0, 0] == 0):
        other = (links.place[..., link] * rows + links.row[..., link]).ravel()
        np.add.at(coupling, (frame, frame[other]), np.vecdot(table[other], table) * links.weight[..., link].ravel())
    coupling += coupling.conj().T
    phases = np.exp(1j * np.angle(np.linalg.eigh(coupling)[1][:, -1]))
    for _ in range(5):
        phases = np.exp(1j * np.angle(coupling @ phases + 0.1 * np.abs(coupling).sum(axis=1) * phases))
    agreed = (phases.conj() @ coupling @ phases).real
    # Frames that are unrelated can be made to agree a little too.
    worthwhile = agreed > 1.1 * coupling.real.sum() and agreed > 0.7 * np.abs(coupling).sum()
    return phases.astype(np.complex64) if worthwhile else None


def regularity(signals: Signals, sources: np.ndarray) -> np.ndarray:
    """(slots,): how far each fixed line relates to the next as all lines do, whatever their phases."""
    links, values = signals.links, signals.values[:, 0, : signals.values.shape[2] // 4 * 4]
    link = np.abs(links.weight * (links.tap > 0)).sum(axis=(0, 1)).argmax()
    own, others = (
        values[chosen].reshape(signals.slots, -1, 4, values.shape[-1])
        for chosen in (sources, sources[links.place[:, 0, link]])
    )
    relations = (own.swapaxes(2, 3) @ others.conj()).reshape(signals.slots, -1) * (links.weight[:, 0, link, None] != 0)
    gram = (relations @ relations.conj().T).astype(np.complex128)
    strength, pattern = scipy.linalg.eigh(gram, subset_by_index=[len(gram) - 1] * 2)
    return np.asarray(strength * np.abs(pattern[:, 0]) ** 2)


def gain(correlation: np.ndarray) -> np.ndarray:
    """Signed, so that a search still has a slope to follow where nothing matches."""
    return -np.sign(correlation) * np.log1p(-0.995 * np.where(correlation > 0, 1, 0.1) * correlation.astype(float) ** 2)


def unit_rows(values: np.ndarray) -> np.ndarray:
    """Real vectors of length 1 (or 0), whose products are the real parts of the correlations."""
    rows = values.reshape(len(values), -1).view(np.float32)
    return rows / np.sqrt(np.einsum("ij,ij->i", rows, rows)).clip(1e-15)[:, None]


def freedom(measured: np.ndarray, predicted: np.ndarray) -> float:
    """How many independent complex numbers a readout is worth, from chance agreement with the predictions.

    A real match has no imaginary part, so that part shows the size of chance whether or not the order is right.
    """
    some = slice(None, None, len(measured) // 128 + 1)
    measured, predicted = measured[some], predicted[some]
    residual = measured - predicted * np.einsum("ij,ij->i", measured, predicted)[:, None]
    residual /= np.linalg.norm(residual, axis=1, keepdims=True).clip(1e-6)
    chance = np.abs(residual @ (1j * np.ascontiguousarray(predicted).view(np.complex64)).view(np.float32).T)
    chance, most = chance[chance > 0], measured.shape[1] / 2
    # The upper quartile of |N(0, 1)| is 1.15.
    return min(most, 0.5 * (1.15 / float(np.quantile(chance, 0.75))) ** 2) if chance.size > 8 else most / 8


def gather(table: np.ndarray, row: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """The sum over the last axis of weight * table[row], one result for each of the other entries."""
    used = (weight != 0).reshape(-1, weight.shape[-1])
    starts = np.append(0, np.cumsum(np.count_nonzero(used, axis=1)))
    matrix = csr_array(
        (weight.reshape(used.shape)[used], row.reshape(used.shape)[used], starts), (len(used), len(table))
    )
    return np.asarray(matrix @ table.view(np.float32)).view(np.complex64)


def _learn_filters(signals: Signals, sources: np.ndarray) -> np.ndarray:
    """(columns, taps - 1, channels, channels): the regression of each line on those near it.

    This is where coil sensitivities and the object's outline come in. Each column's filter is fitted on the columns
    round it and never on itself, so that it cannot learn the noise of the arrangement that it is to judge.
    """
    links, values = signals.links, signals.values
    _, rows, columns, channels = values.shape
    row = sources[links.place] * rows + links.row
    table = values.reshape(-1, columns * channels)
    nearby = np.empty((columns, signals.slots * rows, links.taps - 1, channels), np.complex64)
    for tap in range(1, links.taps):
        ours = links.tap[0, 0] == tap
        weight = links.weight[..., ours] / links.weight[..., ours].sum(axis=-1, keepdims=True).clip(1e-9)
        nearby[:, :, tap - 1] = gather(table, row[..., ours], weight).reshape(-1, columns, channels).swapaxes(0, 1)
    nearby = nearby.reshape(*nearby.shape[:2], -1)
    adjoint = nearby.conj().swapaxes(1, 2)
    gram, cross = adjoint @ nearby, adjoint @ values[sources].reshape(-1, columns, channels).swapaxes(0, 1)

    size = nearby.shape[-1]
    lines = signals.slots * min(rows, 3)
    width = np.clip(_PAIRS_PER_COEFFICIENT * size / lines / 2.5, 1.5, max(columns / 12, 1.5))
    apart = np.arange(columns) - np.arange(columns)[:, None]
    smooth = (np.exp(-0.5 * (apart / width) ** 2) * (apart != 0) * (np.abs(apart) < 4 * width)).astype(np.float32)
    gram, cross = (
        (smooth @ part.reshape(columns, -1).view(np.float32)).view(np.complex64).reshape(part.shape)
        for part in (gram, cross)
    )
    power = np.einsum("xii->x", gram).real / size
    gram += (_RIDGE * (power + power.mean()) + 1e-12)[:, None, None] * np.eye(size, dtype=np.float32)
    return np.linalg.solve(gram, cross).reshape(columns, links.taps - 1, channels, channels)


def _filtered(values: np.ndarray, filters: np.ndarray) -> np.ndarray:
    """(candidates, taps, rows, columns, channels): every candidate through every tap."""
    candidates, rows, columns, channels = values.shape
    bank = np.empty((candidates, filters.shape[1] + 1, rows, columns, channels), np.complex64)
    bank[:, 0] = values
    passed = values.reshape(-1, columns, channels).swapaxes(0, 1) @ filters.swapaxes(1, 2).reshape(
        columns, channels, -1
    )
    bank[:, 1:] = passed.reshape(columns, candidates, rows, -1, channels).transpose(1, 3, 2, 0, 4)
    return bank
