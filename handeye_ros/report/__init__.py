"""The HTML report, its plots and the debug image."""
