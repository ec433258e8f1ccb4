"""Which motion to make next."""
