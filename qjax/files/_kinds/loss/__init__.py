"""Files of the kind "loss": requests that take several resources at once, or are lost."""
