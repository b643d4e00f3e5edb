"""Market clearing, calibration and transition paths."""
