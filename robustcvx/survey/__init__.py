"""Survey networks and rail alignment."""
