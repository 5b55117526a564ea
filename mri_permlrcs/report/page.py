"""The report as one HTML page that needs no other file."""

import base64
import hashlib
from collections import Counter
from collections.abc import Callable, Mapping
from importlib.resources import files

from jinja2 import Environment, StrictUndefined

from ..version import __version__
from .section import Section

FORMAT_VERSION = 1
# For each verdict: what it means, and what to do.
ADVICE = {
    "in order": ("The readouts are stored where they were measured.", "The order needs no repair."),
    "misordered": (
        "Some readouts are stored in the wrong place or direction, and their true order was found.",
        "The command recon reconstructs the series in that order, and repair writes the scan in it for other tools.",
    ),
    "inconsistent": (
        "The samples do not agree with their stated positions, and reordering them is not enough.",
        "Do not trust the images until the cause is removed. Start with the causes that are named below.",
    ),
    "cannot tell": (
        "The readouts predict each other too weakly to confirm or to refute the stored order.",
        "Nothing was moved. Judge the images by eye, and give the block size if you know it.",
    ),
    "not checked": ("The stored order was taken on trust.", "The command check tests it."),
    "failed": ("This scan could not be processed.", "Remove the cause that is named below, and try again."),
}
# In place of that advice for an inconsistent scan whose faults can be corrected.
ADVICE_BY_FATE = {
    "corrected": "They do agree once the faults below are corrected, and that was done.",
    "correctable": "They do agree once the faults below are corrected, as the commands recon and repair do.",
    "uncorrected": "The faults below were not corrected, so do not trust the images.",
}


def fingerprint_tag(fingerprint: str) -> str:
    """Stands near the start of the page, where a rerun looks for it."""
    return f'<meta name="fingerprint" content="{fingerprint}">'


def render_page(sections: Mapping[str, Section], *, fingerprint: str, censor: Callable[[str], str]) -> str:
    """`sections` are by label. Every sentence of a section goes through `censor`, and all text is escaped."""
    script = (files(__package__) / "page.js").read_text(encoding="utf-8")
    environment = Environment(autoescape=True, undefined=StrictUndefined, trim_blocks=True, lstrip_blocks=True)
    environment.filters.update(base64=_base64, censor=censor)
    return environment.from_string((files(__package__) / "page.html").read_text(encoding="utf-8")).render(
        sections=sections,
        counts=Counter(section.verdict for section in sections.values()),
        headings=next((list(section.cells) for section in sections.values() if section.cells), []),
        advice=ADVICE,
        advice_by_fate=ADVICE_BY_FATE,
        script=script,
        script_hash=_base64(hashlib.sha256(script.encode()).digest()),
        fingerprint_tag=fingerprint_tag(fingerprint),
        version=__version__,
        format_version=FORMAT_VERSION,
    )


def _base64(content: bytes) -> str:
    return base64.b64encode(content).decode()
