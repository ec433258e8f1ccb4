"""The ROS 2 nodes: thin drivers of the stages, and the only code that imports ROS.

Each `*_node.py` is one node, `main.py` starts them, and the folders hold their parts.
"""
