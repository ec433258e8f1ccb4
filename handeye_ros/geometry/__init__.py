"""Rigid transforms, lens models and the transform tree."""
