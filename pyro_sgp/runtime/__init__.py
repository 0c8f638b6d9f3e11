"""Process-wide concerns: devices, warnings, randomness, files, the param store and ranks."""
