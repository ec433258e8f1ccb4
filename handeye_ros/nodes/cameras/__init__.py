"""tracker_node's parts: finding, decoding and tracking each camera's images and depth."""
