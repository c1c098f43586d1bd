"""A whole drive as one sparse robust fit of code, Doppler, phase changes and motion."""
