"""Pose files, as other programs save them."""
