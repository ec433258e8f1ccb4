"""Least squares over named parameter blocks and factors. Nothing here knows of robots or cameras."""
