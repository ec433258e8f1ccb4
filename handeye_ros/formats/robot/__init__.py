"""The arm's own files: its URDF, and tables of joint positions."""
