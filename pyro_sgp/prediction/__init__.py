"""Posteriors: prediction, function samples, saving and plotting."""
