"""calibrator_node's parts: advice, the solves, and the topics that show them."""
