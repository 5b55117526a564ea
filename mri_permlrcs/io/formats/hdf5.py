"""Arrays in HDF5, which is also MATLAB's v7.3."""

import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import h5py
import numpy as np

from ..hdf5_guard import own_dataset, reading, writing
from ..source import ArrayFile, Index, check_size, indexed_shape, plain

COMPLEX_FIELDS = ("real", "imag")


class Hdf5File(ArrayFile):
    """An array in a group or struct is named GROUP/ARRAY. MATLAB's arrays have their axes in MATLAB's order."""

    def __init__(self, path: Path, *, matlab: bool) -> None:
        super().__init__(path, {})
        self.suffix = ".mat" if matlab else ".h5"
        self._step = -1 if matlab else 1
        self.acquisition_groups: list[str] = []  # in the layout of ISMRMRD
        with reading(path) as file:
            file.visititems(self._note)

    def _note(self, name: str, item: h5py.HLObject) -> None:
        if not isinstance(item, h5py.Dataset) or item.shape is None or name.startswith("#"):
            return
        if "head" in (item.dtype.names or ()) and "traj" in item.dtype.names:
            self.acquisition_groups.append(name.rpartition("/")[0])
        numbers = item.dtype.kind in "biufc" or item.dtype.names == COMPLEX_FIELDS
        if numbers and "MATLAB_empty" not in item.attrs:
            self.shapes[name] = item.shape[:: self._step]

    def read(self, name: str, index: Index = ()) -> np.ndarray:
        check_size(f"{plain(name)} in {self.path}", indexed_shape(self.shapes[name], index))
        with reading(self.path) as file:
            values = np.asarray(own_dataset(file, name)[index[:: self._step]])
            if values.dtype.names:
                values = values["real"] + np.complex64(1j) * values["imag"]
        return values.T if self._step < 0 else values

    @contextmanager
    def edited_copy(self, target: Path, name: str) -> Iterator[np.ndarray]:
        array = self.read(name)
        yield array
        values = array.T if self._step < 0 else array
        shutil.copyfile(self.path, target)
        with writing(target, new=False) as file:
            dataset = file[name]
            if dataset.dtype.names:
                values = np.rec.fromarrays([values.real, values.imag], dtype=dataset.dtype)
            dataset[...] = values
