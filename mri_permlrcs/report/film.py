"""Image series side by side as one small picture, with a row for each frame, which the report's page plays."""

import io
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from PIL import Image

from .sheet import magnitudes, white_level

MOST_BYTES = 380_000
_MOST_FRAMES = 48
_MOST_SIDE = 288
_QUALITIES = (92, 80, 60)
_SHRINK = 0.75


@dataclass(frozen=True, eq=False)
class Film:
    webp: bytes
    captions: list[str]
    frames: list[int]  # the numbers of those that are shown
    aspect: float  # of one row, width over height
    seconds: float  # from one row to the next

    @classmethod
    def of(cls, series: Mapping[str, np.ndarray], frame_time: float | None, pixel_aspect: float = 1.0) -> "Film":
        """All series are on the scale of the data, and the last one sets the white level."""
        count = len(next(iter(series.values())))
        frames = np.arange(0, count, step := -(-count // _MOST_FRAMES))
        panels = [magnitudes(img[frames]) for img in series.values()]
        height, width = panels[0].shape[1:]
        rows = np.rint(255 * (np.concatenate(panels, axis=2) / white_level(panels[-1])).clip(0, 1)).astype(np.uint8)
        webp = _encoded(rows, min(1, _MOST_SIDE / max(height, width)))
        seconds = float(np.clip(step * (frame_time or 0.1), 0.04, 0.25))
        return cls(webp, list(series), frames.tolist(), len(panels) * width * pixel_aspect / height, seconds)


def _encoded(rows: np.ndarray, zoom: float) -> bytes:
    """At the best quality that fits into MOST_BYTES, and smaller if none does."""
    size = (max(1, round(zoom * rows.shape[2])), max(1, round(zoom * rows.shape[1])))
    resized = [np.asarray(Image.fromarray(row).resize(size, Image.Resampling.LANCZOS)) for row in rows]
    strip = Image.fromarray(np.vstack(resized))
    for quality in _QUALITIES:
        strip.save(content := io.BytesIO(), "WEBP", quality=quality, method=2)
        if content.tell() <= MOST_BYTES:
            return content.getvalue()
    return _encoded(rows, zoom * _SHRINK)
