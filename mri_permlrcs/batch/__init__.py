"""Many slices and files in one call."""
