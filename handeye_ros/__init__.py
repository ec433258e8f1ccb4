"""Hand-eye calibration that needs no calibration target."""
