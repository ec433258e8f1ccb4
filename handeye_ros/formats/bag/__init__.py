"""Bags of ROS 1 and ROS 2. rosbags decodes the messages; the containers are read here, as it refuses cut-off ones."""
