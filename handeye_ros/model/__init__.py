"""What exists: transforms, the lens, the arm, the records that the stages exchange, and the result."""
