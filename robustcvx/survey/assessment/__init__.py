"""What a surveyor reads from a solution: precisions, tests and flags."""
