"""The handeye command."""
