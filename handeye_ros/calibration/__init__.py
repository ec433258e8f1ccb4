"""The fourth stage: from keyframes, or from paired poses, to a result; and the test of a stored result."""
