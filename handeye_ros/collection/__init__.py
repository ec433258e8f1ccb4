"""Pairing frames with robot poses, and choosing keyframes."""
