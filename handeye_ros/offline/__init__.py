"""The driver for files: what `handeye_ros.calibrate`, `handeye_ros.solve` and the commands run, with no ROS."""
