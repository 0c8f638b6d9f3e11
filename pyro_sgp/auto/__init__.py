"""``autofit``: from raw data to a fitted model, with the kernel learned from sampled blocks."""
