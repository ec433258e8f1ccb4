"""How the four stages talk to each other, and what they send."""
