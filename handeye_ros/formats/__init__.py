"""Bags, folders, pose files, sessions, results and exports."""
