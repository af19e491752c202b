"""Seeded valid models of each family, on which `qjax check` must raise no false alarm."""
