"""What users call and get back: `fit`, `solve`, `certify` and `Fit`."""
