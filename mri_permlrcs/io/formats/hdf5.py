"""Arrays in HDF5, which is also MATLAB's v7.3."""

import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import h5py
import numpy as np

from ..complex_parts import complex_fields, from_records, to_records
from ..hdf5_guard import own_dataset, reading, stored_outline, writing
from ..source import ArrayFile, Index, check_size, indexed_shape, plain


class Hdf5File(ArrayFile):
    """An array in a group or struct is named GROUP/ARRAY. MATLAB's arrays have their axes in MATLAB's order."""

    hierarchical = True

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
        if h5py.check_string_dtype(item.dtype) is not None:
            self.texts.add(name)
        is_complex = item.dtype.kind == "c" or complex_fields(item.dtype) is not None
        if (is_complex or item.dtype.kind in "biuf") and "MATLAB_empty" not in item.attrs:
            self.shapes[name] = item.shape[:: self._step]
            self.complex.update([name] * is_complex)

    def read(self, name: str, index: Index = ()) -> np.ndarray:
        check_size(f"{plain(name)} in {self.path}", indexed_shape(self.shapes[name], index))
        with reading(self.path) as file:
            values = from_records(np.asarray(own_dataset(file, name)[index[:: self._step]]))
        return values.T if self._step < 0 else values

    def read_text(self, name: str, most: int) -> bytes:
        with reading(self.path) as file:
            dataset = own_dataset(file, name)
            check_size(f"{plain(name)} in {self.path}", (*dataset.shape, dataset.dtype.itemsize), most)
            if name not in self.texts:
                raise ValueError(f"{name} is not text")
            if (
                dataset.dtype.hasobject
                and stored_outline(self.path, dataset)["length"].sum() > self.path.stat().st_size
            ):
                raise ValueError(f"{name} is longer than the file")
            return bytes(np.ravel(dataset[()])[0])

    @contextmanager
    def edited_copy(self, target: Path, name: str) -> Iterator[np.ndarray]:
        array = self.read(name)
        yield array
        values = array.T if self._step < 0 else array
        shutil.copyfile(self.path, target)
        with writing(target, new=False) as file:
            file[name][...] = to_records(values, file[name].dtype)
