"""What a reader tells the user about a scan."""

from dataclasses import dataclass, field


@dataclass
class Notes:
    """Whole sentences, which become a scan's `notes` and `warnings`."""

    facts: list[str] = field(default_factory=list)  # what was assumed, or left out
    warnings: list[str] = field(default_factory=list)  # signs that the file is not what it was read as

    def copy(self) -> "Notes":
        return Notes(self.facts.copy(), self.warnings.copy())
