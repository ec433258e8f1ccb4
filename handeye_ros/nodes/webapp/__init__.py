"""The operator's page and its server. None of this needs ROS: web_node joins it to the topics and services."""
