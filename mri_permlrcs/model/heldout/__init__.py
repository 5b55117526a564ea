"""The model with U integrated out, which predicts any readout from the others without making an image."""
