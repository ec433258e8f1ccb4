"""A result on disk and on TF, for every node that publishes one."""
