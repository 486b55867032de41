"""Methods that choose sensors, their constraints and their bounds."""
