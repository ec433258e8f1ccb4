"""The demo, and the isolated network that it shares with the tests."""
