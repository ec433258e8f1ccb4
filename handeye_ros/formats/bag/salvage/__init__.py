"""Reading what is left of a file that was cut off, which rosbags refuses since it has no index."""
