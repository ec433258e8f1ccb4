"""The solve from images: its starts, the adjustment, and what is left out or cut on the way."""
