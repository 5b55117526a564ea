"""ISMRMRD's XML header. Only the fields that are needed are looked at, so one that strays from the schema serves."""

import math
from pathlib import Path
from xml.etree import ElementTree

from ...errors import InputError
from ..source import plain
from ..spaces import Encoding

MAX_HEADER_BYTES = 2**26
MAX_MATRIX = 2**16
NAMING_THE_SEQUENCE = ("measurementInformation", "sequenceParameters", "userParameters")


class MrdHeader:
    def __init__(self, path: Path, text: bytes) -> None:
        self.path = path
        text = text.strip(b"\0 \t\r\n")
        if b"<!ENTITY" in text:
            raise InputError(f"the header of {path} defines XML entities, which ISMRMRD does not use")
        try:
            self._root = ElementTree.fromstring(text)
        except ElementTree.ParseError:
            self._root = ElementTree.fromstring(text.decode("latin-1"))  # converters copy names in unencoded

    @property
    def vendor(self) -> str:
        return self._root.findtext("{*}acquisitionSystemInformation/{*}systemVendor", "").strip().lower()

    @property
    def repetition_time(self) -> float:
        """In seconds; 0 if it is not stated, or is no number."""
        try:
            return self._number(self._root, "sequenceParameters", "TR") / 1000
        except InputError:
            return 0

    @property
    def names_pulseq(self) -> bool:
        sections = (section for name in NAMING_THE_SEQUENCE for section in self._root.iterfind(f"{{*}}{name}"))
        return any("pulseq" in text.lower() for section in sections for text in section.itertext())

    def parameter(self, name: str) -> float | None:
        """A user parameter that is a number."""
        return next((self._number(item, "value") for item in self._parameters(name)), None)

    def is_on(self, name: str) -> bool:
        """Whether a user parameter is 1. Other sequences may keep anything under the same name."""
        return any(item.findtext("{*}value", "").strip() in ("1", "1.0") for item in self._parameters(name))

    def _parameters(self, name: str) -> list[ElementTree.Element]:
        return [item for item in self._root.iterfind("{*}userParameters/*") if item.findtext("{*}name") == name]

    def encodings(self) -> list[Encoding]:
        return [self._encoding(element) for element in self._root.iterfind("{*}encoding")]

    def _number(self, element: ElementTree.Element, *names: str) -> float:
        """The number at a path of tags, or 0 if there is none."""
        text = element.findtext("/".join(f"{{*}}{name}" for name in names), "").strip() or "0"
        try:
            number = float(text)
        except ValueError:
            number = math.nan
        if not 0 <= number <= MAX_MATRIX:
            where = "/".join(names)
            raise InputError(f"the header of {self.path} has '{plain(text)}' for {where}, which cannot be right")
        return number

    def _encoding(self, element: ElementTree.Element) -> Encoding:
        def triple(space: str, quantity: str) -> tuple[float, ...]:
            return tuple(self._number(element, space, quantity, axis) for axis in "zyx")

        def limits(name: str) -> tuple[int, int]:
            partition, line = (
                int(self._number(element, "encodingLimits", f"kspace_encoding_step_{n}", name)) for n in (2, 1)
            )
            return partition, line

        encoded = triple("encodedSpace", "matrixSize")
        if min(encoded[1:]) < 1:
            raise InputError(f"the header of {self.path} states no encodedSpace matrixSize")
        recon = [shown or wide for shown, wide in zip(triple("reconSpace", "matrixSize"), encoded, strict=True)]
        return Encoding(
            encoded=tuple(max(int(size), 1) for size in encoded),
            recon=tuple(max(int(size), 1) for size in recon),
            encoded_fov=triple("encodedSpace", "fieldOfView_mm"),
            recon_fov=triple("reconSpace", "fieldOfView_mm"),
            centres=limits("center"),
            last_steps=limits("maximum"),
            trajectory=element.findtext("{*}trajectory", "cartesian").strip().lower(),
            calibration_mode=element.findtext("{*}parallelImaging/{*}calibrationMode", "").strip().lower(),
        )
