"""The calibration steps, and the walk that keeps them all up to date."""
