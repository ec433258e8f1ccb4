"""The solve from a camera's own poses, which a marker, odometry or a file gives."""
