"""From declared terms to the standard form, and back."""
