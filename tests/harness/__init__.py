"""What the tests and soaks share."""
