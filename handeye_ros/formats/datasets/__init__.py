"""Data sets of episodes, as LeRobot saves them."""
