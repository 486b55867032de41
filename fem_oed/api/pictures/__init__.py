"""From a result to the scenes that its pictures show."""
