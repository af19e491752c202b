"""Files of the kind "control": closed networks whose rates are chosen state by state."""
