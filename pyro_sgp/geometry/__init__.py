"""Which rows are near each other: blocks, neighbours and the distance behind them."""
