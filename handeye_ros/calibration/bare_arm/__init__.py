"""A fixed camera from video of the arm itself: each track is a point that rides on one of the links."""
