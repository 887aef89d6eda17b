"""What the tests share: oracles, small models and ways to run the commands."""
