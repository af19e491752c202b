"""Sparse algebra that is particular to a closed network, beside that of `qjax._ctmc`."""
