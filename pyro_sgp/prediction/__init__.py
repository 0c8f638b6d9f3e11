"""Posteriors: prediction, function samples and their files."""
