"""Dynamic MRI: the scan, its encoding, its order and its reconstruction."""
