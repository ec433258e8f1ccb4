"""What every input becomes, and the folders and videos that become it."""
