"""What a user declares: data, loss, constraints and penalty."""
