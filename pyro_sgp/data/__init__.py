"""What users hand in: reading, checking and standardising it."""
