"""Image series side by side, as a GIF."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw, ImageFont, ImageOps

from .sheet import white_level

_PANEL_WIDTH = 256  # at least
_CAPTION_HEIGHT = 28
_GREY_BITS = 6  # half the file size of 8, and looks the same


def write_animation(path: Path, series: Mapping[str, np.ndarray], *, frame_time: float) -> None:
    """`series` holds magnitudes (frames, y, x) on one scale, by caption, with the truth first. Times are seconds."""
    truth = next(iter(series.values()))
    zoom = -(-_PANEL_WIDTH // truth.shape[2])
    height, width = zoom * truth.shape[1], zoom * truth.shape[2]
    captions = Image.new("L", (width * len(series), _CAPTION_HEIGHT + height))
    draw, font = ImageDraw.Draw(captions), ImageFont.load_default(16)
    for panel, caption in enumerate(series):
        draw.text(((panel + 0.5) * width, _CAPTION_HEIGHT / 2), caption, fill=255, font=font, anchor="mm")
    pages = []
    for strip in np.concatenate(list(series.values()), axis=2) / white_level(truth):
        picture = Image.fromarray(np.rint(255 * strip.clip(0, 1)).astype(np.uint8))
        page = captions.copy()
        page.paste(picture.resize((captions.width, height), Image.Resampling.BICUBIC), (0, _CAPTION_HEIGHT))
        pages.append(ImageOps.posterize(page, _GREY_BITS))
    pages[0].save(path, save_all=True, append_images=pages[1:], duration=round(1000 * frame_time), loop=0)
