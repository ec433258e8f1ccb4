"""Structure from motion: camera poses and points, up to one scale."""
