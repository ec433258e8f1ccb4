"""Points through video, matches between stills, and boards."""
