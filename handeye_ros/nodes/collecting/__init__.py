"""pose_collector_node's parts: the robot's topics, and the session's keyframes."""
