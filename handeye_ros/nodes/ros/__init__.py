"""What every node needs of ROS: its loop, subscriptions, messages, parameters and diagnostics."""
