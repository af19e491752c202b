"""The drawing that `plot`, `report` and the command share. It stands above `optimize`."""
