"""An arm, a scene and a camera, for the demo and the tests."""
