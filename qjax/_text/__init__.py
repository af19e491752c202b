"""Reading and writing text, with no knowledge of models: files, TOML, JSON and arithmetic."""
