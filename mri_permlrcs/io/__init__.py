"""Reading and writing: what all formats share."""
