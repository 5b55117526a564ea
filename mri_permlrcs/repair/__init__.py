"""Whether a scan's readouts are in order, and where they belong."""
