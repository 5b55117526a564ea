"""The reconstruction: its pipeline, the refinement, the App and the result."""
