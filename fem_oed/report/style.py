"""Colours that the pictures and the report share, told apart with red-green blindness too."""

INK = "#1f2933"
MUTED = "#66727f"
RULE = "#c5ccd3"
GROUND = "#e9edf0"
FLOW = "#5b8db8"
BAND = "#cfe0f0"
CHOSEN = "#e8590c"
INSTALLED = "#1b3f8f"
FORBIDDEN = "#a3244f"
UNKNOWN = "#8e24aa"
TARGET = "#00876c"
MATERIALS = ("#f3e3bd", "#c9dfee", "#cfe6c8", "#e6d3ea", "#f6d2c6", "#d5d8dc", "#c2e5df", "#e4e9b0")
SPEEDS = ("#fafcfd", "#c3dcf0")
